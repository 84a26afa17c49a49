"""Target proportions: their zones, the tilt that steers to them, and the bias that meets them."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from geomm.arrays import static
from geomm.canvas import Canvas
from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.errors import GeommError
from geomm.exemplars.variables import Variables
from geomm.field.zones import boxes
from geomm.guidance import Denoised, Tilt

# How far the proportions may be from a sum of 1.
_TOLERANCE = 0.011


def table_of(given: Any, variables: Variables, zones: np.ndarray | None) -> np.ndarray:
    """(facies,) proportions, or with zones a row for each."""
    variable, _ = facies_variable(variables, "Proportions")
    table, count = np.array(given, np.float32), len(variable.codes)
    rows = 1 if zones is None else int(zones.max()) + 1
    if table.size != rows * count or table.shape[1:] not in ((), (count,)):
        each = "" if zones is None else f" in each of {rows} zones"
        raise GeommError(
            f"Give one proportion for each facies{each}, not {table.size} ({variable.describe()})."
        )
    table = table.reshape(count) if zones is None else table.reshape(rows, count)
    sums = table.sum(axis=-1, keepdims=True)
    wrong = ~((table >= 0) & (np.abs(sums - 1) <= _TOLERANCE)).all(axis=-1)
    if wrong.any():
        raise GeommError(
            "Proportions are 0 or more and sum to 1, but these sum to "
            f"{sums.flat[wrong.argmax()]:g}."
        )
    return table / sums


def proportion_bias(
    logits: np.ndarray, proportions: Sequence[float] | np.ndarray, sweeps: int = 6
) -> np.ndarray:
    """What to add to (cells, channels) logits so that the nearest facies have these proportions."""
    if logits.shape[1] == 1:
        return -np.quantile(logits, proportions[0], keepdims=True)[0].astype(np.float32)
    scores, bias = np.ascontiguousarray(logits.T), np.zeros(logits.shape[1], np.float32)
    for _ in range(sweeps):
        for facies, proportion in enumerate(proportions):
            rival = np.delete(scores + bias[:, None], facies, axis=0).max(axis=0)
            bias[facies] = np.quantile(rival - scores[facies], proportion)
    return bias - bias.mean()


class _Zone(NamedTuple):
    """Its row and proportions, its box, its cells and the active ones there, and wells' shares."""

    row: int
    wanted: np.ndarray
    box: tuple[slice, ...]
    cells: np.ndarray
    counted: np.ndarray
    held: np.ndarray


def _zones(variables: Variables, conditions: Conditions) -> Iterator[_Zone]:
    variable, target = facies_variable(variables, "Proportions")[0], conditions.target
    zones = np.zeros(target.shape, np.int8) if conditions.zones is None else conditions.zones
    for row, box in boxes(zones).items():
        wanted, zone = np.atleast_2d(conditions.proportions)[row], zones[box] == row
        counted, held = zone if target.active is None else zone & target.active[box], 0 * wanted
        if conditions.cells is not None:
            data = conditions.values[zones[*conditions.cells.T] == row, variables.index(variable)]
            held = (data[:, None] == variable.codes).sum(axis=0) / max(counted.sum(), 1)
        if row >= 0:
            yield _Zone(row, wanted, box, zone, counted, held)


def _positive(leads: np.ndarray) -> np.ndarray:
    """Like a softplus, but with a long tail, so that leads far below 0 do not tie."""
    return np.float32(math.log(2)) * np.exp(np.arcsinh(leads / np.float32(2 * math.log(2))))


def level(
    variables: Variables,
    conditions: Conditions,
    logits: np.ndarray,
    smoothing: tuple[float, ...] = (0.5, 1.5, 1.5),
) -> None:
    """Give drawn facies smooth logits, without changing any of them.

    Their own hold each cell's luck, so a bias on those would riddle the bodies with holes.
    They are smoothed over so many cells along z, y and x.
    """
    span = facies_variable(variables, "Proportions")[1]
    own = logits[..., span]
    smooth = scipy.ndimage.gaussian_filter(own, (*smoothing[1 - own.ndim :], 0))
    if own.shape[-1] == 1:
        sign = np.where(own > 0, np.float32(1), np.float32(-1))
        smooth = sign * _positive(sign * smooth)
    else:
        chosen = (best := own.argmax(axis=-1, keepdims=True)) == np.arange(own.shape[-1])
        rival = np.where(chosen, -np.inf, smooth).max(axis=-1, keepdims=True)
        smooth = np.where(
            chosen, rival + _positive(np.take_along_axis(smooth, best, -1) - rival), smooth
        )
    free = True if conditions.wells is None else np.isnan(conditions.wells[..., span])
    np.copyto(own, smooth, where=free)


def meet_proportions(
    variables: Variables, conditions: Conditions, logits: np.ndarray, *, spare_wells: bool = False
) -> None:
    """Add each zone's bias to the logits, in all its cells or else in those without a well."""
    span = facies_variable(variables, "Proportions")[1]
    for _, wanted, box, zone, counted, held in _zones(variables, conditions):
        part = logits[*box, span]
        if spare_wells:
            free, wanted = np.isnan(conditions.wells[*box, span.start]), (wanted - held).clip(0)
            zone, counted, wanted = zone & free, counted & free, wanted / max(wanted.sum(), 1e-9)
        if counted.any():
            part[zone] += proportion_bias(part[counted], wanted.clip(0, 1))


def warn_of_wells(variables: Variables, conditions: Conditions, numbered: bool) -> None:
    """Say where the wells alone hold more of a facies than the proportions allow.

    The rows of proportions are `numbered` as the zones are, or else are some zones and layers.
    """
    codes, worst = facies_variable(variables, "Proportions")[0].codes, []
    for index, wanted, _, _, counted, held in _zones(variables, conditions):
        if (held - wanted).max() * counted.sum() >= 1:
            facies = (held - wanted).argmax()
            worst.append((held[facies] - wanted[facies], held[facies], codes[facies], index + 1))
    if worst:
        excess, held, code, zone = max(worst)
        where = f"zone {zone}" if numbered else "a zone or layer"
        where = f"{where} (the worst of {len(worst)})" if conditions.zones is not None else ""
        warnings.warn(
            f"The wells alone hold {held:.3g} of {where or 'the grid'} as facies {code:.12g}, "
            f"which is {excess:.3g} more than the proportions allow. The wells win.",
            stacklevel=2,
        )


class Proportions(Tilt):
    """It pushes harder wherever a group of blocks is still off, up to a `limit`.

    Attributes:
        targets: The mean of x₀ that each block's group is to have.
        groups: Each block's group, from 1 to `count`, or 0 for none.
        gain: For each channel, the tilt that a unit of error adds.
    """

    targets: Any
    groups: Any
    gain: Any
    count: int = static()
    limit: float = static()

    @jax.jit
    def after(self, found: Denoised) -> Self:
        errors = (self.targets - found.mean).reshape(self.groups.size, -1)
        rows = jnp.column_stack([errors, jnp.ones(len(errors))])
        sums = jax.ops.segment_sum(rows, self.groups.ravel(), self.count + 1).at[0].set(0)
        means = (sums[:, :-1] / jnp.maximum(sums[:, -1:], 1))[self.groups[..., 0]]
        return self.replace(field=(self.field + self.gain * means).clip(-self.limit, self.limit))


def by_zone(table: Any, zones: Any, canvas: Canvas) -> tuple[Array, Array, int]:
    """The `targets`, `groups` and `count` for a row of the table in each zone of each image.

    A block goes with the zone at its centre, where −1 is none. One of the margin takes the target
    of the nearest cell, and counts in no group.
    """
    found = canvas.stretched(zones[..., None], canvas.block, mirror=False).astype(jnp.int32)
    targets, counted = jnp.where(found >= 0, table[found[..., 0]], 0), found >= 0
    for axis, (n, side) in enumerate(zip(canvas.shape, canvas.block, strict=True)):
        centres = canvas.centres(axis, side)
        others = [a + 1 for a in range(found.ndim - 1) if a != axis]
        counted &= jnp.expand_dims((centres >= 0) & (centres < n), others)
    first = len(table) * np.arange(len(found)).reshape(-1, *[1] * zones.ndim, 1)
    return targets, jnp.where(counted, 1 + first + found, 0), len(found) * len(table)
