"""Target proportions and curves: their zones, the tilt that steers to them, and the last bias."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from geomm.arrays import static
from geomm.canvas import Canvas
from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.errors import GeommError, warn
from geomm.evidence.protocol import numbers
from geomm.exemplars.variables import Variable, Variables, in_order_of_facies
from geomm.field.target import Zones, boxes, require_zones
from geomm.guidance import Denoised, Tilt
from geomm.io.curves import read_curve
from geomm.io.files import local
from geomm.io.text import reading

# How far the proportions may be from a sum of 1.
_TOLERANCE = 0.011


def table_of(given: Any, variables: Variables, zones: np.ndarray | None) -> np.ndarray:
    """(facies,) proportions, or with zones a row for each."""
    variable, _ = facies_variable(variables, "Proportions")
    table = np.array(given, np.float32)
    count = len(variable.codes)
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
    """What to add to (cells, channels) logits so that the nearest facies have these proportions.

    A facies with none is pushed a little further, or it would keep the cell at which it ties.
    """
    absent = np.equal(proportions, 0).astype(np.float32)
    if logits.shape[1] == 1:
        level = np.quantile(logits, proportions[0], keepdims=True)[0].astype(np.float32)
        return absent[0] - absent[1] - level
    scores = np.ascontiguousarray(logits.T)
    bias = np.zeros(logits.shape[1], np.float32)
    for _ in range(sweeps):
        for facies, proportion in enumerate(proportions):
            rival = np.delete(scores + bias[:, None], facies, axis=0).max(axis=0)
            bias[facies] = np.quantile(rival - scores[facies], proportion) - absent[facies]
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
    variable = facies_variable(variables, "Proportions")[0]
    target = conditions.target
    zones = np.zeros(target.shape, np.int8) if conditions.zones is None else conditions.zones
    for row, box in boxes(zones).items():
        wanted = np.atleast_2d(conditions.proportions)[row]
        zone = zones[box] == row
        counted = zone if target.active is None else zone & target.active[box]
        held = 0 * wanted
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
    of_variable = logits[..., span]
    smooth = scipy.ndimage.gaussian_filter(of_variable, (*smoothing[1 - of_variable.ndim :], 0))
    if of_variable.shape[-1] == 1:
        sign = np.where(of_variable > 0, np.float32(1), np.float32(-1))
        smooth = sign * _positive(sign * smooth)
    else:
        best = of_variable.argmax(axis=-1, keepdims=True)
        chosen = best == np.arange(of_variable.shape[-1])
        rival = np.where(chosen, -np.inf, smooth).max(axis=-1, keepdims=True)
        lead = _positive(np.take_along_axis(smooth, best, -1) - rival)
        smooth = np.where(chosen, rival + lead, smooth)
    free = True if conditions.wells is None else np.isnan(conditions.wells[..., span])
    np.copyto(of_variable, smooth, where=free)


def meet_proportions(
    variables: Variables, conditions: Conditions, logits: np.ndarray, *, spare_wells: bool = False
) -> None:
    """Add each zone's bias to the logits, in all its cells or else in those without a well."""
    span = facies_variable(variables, "Proportions")[1]
    for _, wanted, box, zone, counted, held in _zones(variables, conditions):
        part = logits[*box, span]
        if spare_wells:
            free = np.isnan(conditions.wells[*box, span.start])
            wanted = (wanted - held).clip(0)
            zone = zone & free
            counted = counted & free
            wanted = wanted / max(wanted.sum(), 1e-9)
        if counted.any():
            wanted = np.where(wanted * counted.sum() < 0.5, 0, wanted.clip(0, 1))
            part[zone] += proportion_bias(part[counted], wanted)


def warn_of_wells(variables: Variables, conditions: Conditions, numbered: bool) -> None:
    """Say where the wells alone hold more of a facies than the proportions allow.

    The rows of proportions are `numbered` as the zones are, or else are some zones and layers.
    """
    codes = facies_variable(variables, "Proportions")[0].codes
    worst = []
    for index, wanted, _, _, counted, held in _zones(variables, conditions):
        if (held - wanted).max() * counted.sum() >= 1:
            facies = (held - wanted).argmax()
            worst.append((held[facies] - wanted[facies], held[facies], codes[facies], index + 1))
    if worst:
        excess, held, code, zone = max(worst)
        where = f"zone {zone}" if numbered else "a zone or layer"
        where = f"{where} (the worst of {len(worst)})" if conditions.zones is not None else ""
        warn(
            f"The wells alone hold {held:.3g} of {where or 'the grid'} as facies {code:.12g}, "
            f"which is {excess:.3g} more than the proportions allow. The wells win."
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
    def after(self, estimate: Denoised) -> Self:
        errors = (self.targets - estimate.mean).reshape(self.groups.size, -1)
        rows = jnp.column_stack([errors, jnp.ones(len(errors))])
        sums = jax.ops.segment_sum(rows, self.groups.ravel(), self.count + 1).at[0].set(0)
        means = (sums[:, :-1] / jnp.maximum(sums[:, -1:], 1))[self.groups[..., 0]]
        return self.replace(field=(self.field + self.gain * means).clip(-self.limit, self.limit))


def by_zone(table: Any, zones: Any, canvas: Canvas) -> tuple[Array, Array, int]:
    """The `targets`, `groups` and `count` for a row of the table in each zone of each image.

    A block goes with the zone at its centre, where −1 is none. One of the margin takes the target
    of the nearest cell, and counts in no group.
    """
    numbers = canvas.stretched(zones[..., None], canvas.block, mirror=False).astype(jnp.int32)
    targets = jnp.where(numbers >= 0, table[numbers[..., 0]], 0)
    counted = numbers >= 0
    for axis, (n, side) in enumerate(zip(canvas.shape, canvas.block, strict=True)):
        centres = canvas.centres(axis, side)
        others = [a + 1 for a in range(numbers.ndim - 1) if a != axis]
        counted &= jnp.expand_dims((centres >= 0) & (centres < n), others)
    first = len(table) * np.arange(len(numbers)).reshape(-1, *[1] * zones.ndim, 1)
    return targets, jnp.where(counted, 1 + first + numbers, 0), len(numbers) * len(table)


WELLS = "wells"


def _given(source: Any, variable: Variable, layers: int) -> np.ndarray:
    """The curve, which runs from the top down, stretched over so many layers from the base up."""
    count = len(variable.codes)
    with contextlib.ExitStack() as context:
        if isinstance(source, str | os.PathLike):
            file = context.enter_context(local(source))
            context.enter_context(reading(file))
            table, names, thickness = read_curve(file, count)
        else:
            table = numbers("A curve", source)
            table = table.reshape(len(table), -1) if table.ndim else table.reshape(1, 1)
            names, thickness = [""] * table.shape[1], np.ones(len(table))
        table = table / 100 if np.nanmax(table, initial=0) > 1 + _TOLERANCE else table
        table = in_order_of_facies(table, names, variable)
        if not (table.size and (table >= 0).all() and np.allclose(table.sum(-1), 1, 0, _TOLERANCE)):
            raise GeommError("A curve needs rows that sum to 1, with a proportion for each facies.")
    heights = np.r_[0, np.cumsum(thickness[::-1])]
    below = np.cumsum(np.r_[0 * table[:1], (table * thickness[:, None])[::-1]], axis=0)
    edges = np.linspace(0, heights[-1], layers + 1)
    return np.diff([np.interp(edges, heights, column) for column in below.T]).T


def _from_wells(
    layers: np.ndarray,
    facies: np.ndarray,
    variable: Variable,
    n: int,
    smoothing: float = 1.0,
    prior_cells: float = 2.0,
) -> np.ndarray:
    """A layer leans on those within `smoothing`, and on `prior_cells` of the zone's."""
    counts = np.stack([np.bincount(layers, facies == code, n) for code in variable.codes], axis=1)
    usual = counts.sum(axis=0) + prior_cells * np.array(variable.proportions)
    near = scipy.ndimage.gaussian_filter1d(counts, smoothing, axis=0) * np.sqrt(2 * np.pi)
    return near + prior_cells * usual / usual.sum()


def _scaled(
    curve: np.ndarray,
    cells: np.ndarray,
    wanted: np.ndarray | None,
    sweeps: int = 200,
    tiny: float = 1e-9,
) -> np.ndarray:
    """With rows that sum to 1 and any `wanted` mean, by iterative proportional fitting."""
    curve = curve + tiny
    if wanted is not None:
        for _ in range(sweeps):
            curve /= curve.sum(axis=1, keepdims=True)
            curve *= (wanted + tiny) * cells.sum() / (cells @ curve)
    return curve / curve.sum(axis=1, keepdims=True)


def with_targets(
    conditions: Conditions, variables: Variables, zones: Zones | None, proportions: Any, curve: Any
) -> Conditions:
    """With a row of proportions for each zone, or for each layer of those that have a curve."""
    variable = facies_variable(variables, "Proportions")[0]
    target = conditions.target
    for what, given in (("proportion", proportions), ("curve", curve)):
        zones = require_zones(zones, what) if isinstance(given, Mapping) else zones
    if curve is not None and len(target.shape) < 3 and not target.place.section:
        raise GeommError("A vertical proportion curve needs a 3D grid or a section.")
    zones = zones or Zones(np.zeros(target.shape, np.int32), (1,), ("1",))
    wanted: list[Any]
    if isinstance(proportions, Mapping) or np.size(proportions) in (1, len(variable.codes)):
        wanted = [p if p is None else table_of(p, variables, None) for p in zones.each(proportions)]
    else:
        wanted = list(table_of(proportions, variables, zones.cells))
    table: list[np.ndarray] = []
    rows = np.full(target.shape, -1, np.int32)
    curves = zones.each(curve)
    for index, box in boxes(zones.cells, target.active).items():
        inside = zones.cells[box] == index
        zone_curve = curves[index]
        layers = box[0].stop - box[0].start
        if index < 0 or (zone_curve is None and wanted[index] is None):
            continue
        if zone_curve is None:
            rows[box][inside] = len(table)
            table.append(wanted[index])
            continue
        if not isinstance(zone_curve, str) or zone_curve != WELLS:
            zone_curve = _given(zone_curve, variable, layers)
        elif conditions.cells is None:
            raise GeommError("A curve from the wells needs hard data.")
        else:
            mine = zones.cells[*conditions.cells.T] == index
            facies = conditions.values[mine, variables.index(variable)]
            logged_layers = conditions.cells[mine, 0] - box[0].start
            zone_curve = _from_wells(logged_layers, facies, variable, layers)
        rows[box][inside] = len(table) + np.nonzero(inside)[0]
        counted = inside if target.active is None else inside & target.active[box]
        table.extend(_scaled(zone_curve, counted.reshape(layers, -1).sum(axis=1), wanted[index]))
    if not table:
        return conditions
    return conditions.replace(proportions=np.array(table, np.float32), zones=rows)
