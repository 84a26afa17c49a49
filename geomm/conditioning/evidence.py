"""Evidence and doubtful wells on the grid, what is uncertain about each cell, and their guidance.

Data that are smooth functions of the grid act by a Gauss-Newton step on the denoiser's mean. By
Tweedie's formula, the covariance of x₀ with any expected value is σ² times that value's gradient
by x. So the network gives the covariances of cokriging, at one backward pass for each product.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from geomm.arrays import static
from geomm.canvas import Canvas, crop, gathered
from geomm.conditioning.conditions import Conditions
from geomm.errors import GeommError
from geomm.evidence.protocol import Datum, Evidence, Setting, Uncertain, number
from geomm.exemplars.variables import Variable, Variables, activate
from geomm.field.wells import well_cells
from geomm.grid import Shape
from geomm.guidance import Denoised, Guidance, Inner
from geomm.patches import pool

_PRODUCTS, _SURE, _TINY = 6, 0.01, 1e-20


def _chance(given: Any) -> float:
    if not 0 <= (doubt := number("doubt", given)) < 1:
        raise GeommError(f"doubt is a chance, of 0 or more and below 1, not {given!r}.")
    return doubt


def _doubt(given: Any, setting: Setting) -> np.ndarray | None:
    if setting.wells is None or not any(variable.codes for variable in setting.variables):
        raise GeommError("doubt needs hard data of facies.")
    doubts = np.zeros(setting.target.shape, np.float32)
    if not isinstance(given, Mapping):
        doubts[...] = _chance(given)
    for name, chance in given.items() if isinstance(given, Mapping) else ():
        doubts[*well_cells([str(name)], setting.wells, setting.target).T] = _chance(chance)
    return doubts if doubts.any() else None


def with_evidence(conditions: Conditions, setting: Setting, given: Any, doubt: Any) -> Conditions:
    """The conditions with the request's `evidence` and `doubt`."""
    placed = []
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for count, each in enumerate(listed, 1):
        if not isinstance(each, Evidence):
            raise GeommError(f"evidence holds those of geomm.evidence, not {each!r:.60}.")
        try:
            placed.append((f"{count} ({type(each).__name__})", each.on(setting)))
        except GeommError as error:
            raise GeommError(f"Evidence {count} ({type(each).__name__}): {error}") from None
    data = {name: datum for name, datum in placed if not isinstance(datum, Uncertain)}
    conditions = conditions.replace(
        evidence=tuple(data.values()),
        names=tuple(data),
        uncertain=tuple(datum for _, datum in placed if isinstance(datum, Uncertain)),
        doubt=None if doubt is None else _doubt(doubt, setting),
    )
    uncertain_cells(setting.variables, conditions)
    return conditions


def _of_wells(variable: Variable, index: int, conditions: Conditions) -> Uncertain:
    rows = ~np.isnan(conditions.values[:, index])
    values = conditions.values[rows, index, None]
    allowed = values == variable.codes if variable.codes else values.repeat(2, axis=1)
    return Uncertain(conditions.cells[rows], allowed, index)


def uncertain_cells(variables: Variables, conditions: Conditions) -> list[Uncertain]:
    """For each variable that has any, the distinct cells that the data leave a choice in."""
    uncertain = []
    for index, variable in enumerate(variables):
        parts = [part for part in conditions.uncertain if part.variable == index]
        if not parts:
            continue
        stated = sum(len(part.cells) for part in parts)
        parts += [] if conditions.cells is None else [_of_wells(variable, index, conditions)]
        cells = np.concatenate([p.cells for p in parts])
        each = np.concatenate([p.allowed for p in parts])
        cells, which = np.unique(cells, axis=0, return_inverse=True)
        which = which.ravel()  # NumPy 2.0 gives a column.
        logged = np.isin(np.arange(len(cells)), which[stated:])
        if variable.codes:
            np.multiply.at(allowed := np.ones((len(cells), each.shape[1])), which, each)
            choices = np.count_nonzero(allowed, axis=1)
        else:
            allowed = np.tile([-np.inf, np.inf], (len(cells), 1))
            np.maximum.at(allowed[:, 0], which, each[:, 0])
            np.minimum.at(allowed[:, 1], which, each[:, 1])
            low, high = allowed.T
            least, *_, most = variable.quantiles
            choices = (low <= high) & (logged | (low <= most) & (high >= least))
        if not choices.all():
            raise GeommError(
                f"The evidence, the hard data and the exemplar ({variable.describe()}) leave no "
                f"value for the cell {tuple(cells[choices.argmin()][::-1].tolist())} (x first)."
            )
        if not logged.all():
            uncertain.append(Uncertain(cells[~logged], allowed[~logged], index))
    return uncertain


def _on_cells(blocks: Array, block: Shape) -> Array:
    for axis, side in enumerate(block, 1):
        blocks = jnp.repeat(blocks, side, axis)
    return blocks


def _least_residual(product: Callable, wanted: Array, like: Array, steps: int) -> Array:
    """The move for the weights w with (I + K) w ≈ wanted, by conjugate residuals.

    `product` takes w to its move and K w. A network's K is not quite symmetric or positive.
    """

    def step(carry: tuple, turn: Array) -> tuple[tuple, None]:
        rest, total, moves, effects = carry
        move, effect = product(rest)
        overlaps = effects @ (effect := effect + rest)
        move = move - jnp.tensordot(overlaps, moves, 1)
        effect = effect - overlaps @ effects
        scale = lax.rsqrt(effect @ effect + _TINY)
        move = scale * move
        effect = scale * effect
        share = rest @ effect
        kept = (moves.at[turn].set(move), effects.at[turn].set(effect))
        return (rest - share * effect, total + share * move, *kept), None

    first = (wanted, 0 * like, *(jnp.zeros((steps, *a.shape)) for a in (like, wanted)))
    return lax.scan(step, first, jnp.arange(steps))[0][1]


class Fitted(Guidance):
    """It takes one image. `gather` has the cell of the canvas' grid for each of the data's grid."""

    data: tuple[Datum, ...]
    canvas: Canvas
    gather: Any
    mean: tuple[float, ...] = static()

    def _misfits(self, images: Array) -> Array:
        channels = gathered(crop(images, self.canvas.shifts, self.canvas.shape)[0], self.gather)
        return jnp.concatenate([datum.misfits(channels) for datum in self.data])

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        def expected(x: Array) -> Array:
            return activate(self.data[0].variables, inner(x, sigma, **inputs).logits)

        # A caller that differentiates this denoiser gets no second derivatives.
        images, to_x = jax.vjp(expected, fixed := lax.stop_gradient(x))
        misfits, slope = jax.linearize(self._misfits, images)
        to_images = jax.linear_transpose(slope, images)

        # A block's mean changes where its cells are in doubt.
        block = self.canvas.block
        doubt = 1 + _SURE - jnp.square(images)
        shares = doubt / _on_cells(pool(doubt, block), block)

        def product(weights: Array) -> tuple[Array, Array]:
            (move,) = to_x(*to_images(weights))
            move *= sigma**2 / np.prod(block)
            return move, slope(_on_cells(move, block) * shares)

        move = _least_residual(product, -misfits, fixed, min(_PRODUCTS, len(misfits)))
        estimate = inner(x, sigma, **inputs)
        mean = np.array(self.mean, np.float32)
        moved = estimate.mean + jnp.nan_to_num(move)
        return estimate._replace(mean=moved.clip(-1 - mean, 1 - mean))
