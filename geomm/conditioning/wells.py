"""Wells: their guidance, the last bend that meets them exactly, and a count of those bends."""

import functools
import itertools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from geomm.blocks import Known, block_means
from geomm.conditioning.conditions import Conditions
from geomm.errors import warn
from geomm.exemplars.variables import (
    Variable,
    Variables,
    score_logits,
    spans,
)
from geomm.guidance import Denoised, Guidance, Inner

# Specks are looked for in the first realizations, and not among so many data as a known grid has.
_INSPECTED, _MAX_INSPECTED_DATA = 16, 20_000
_MARGIN = 0.8
_TOLERANCE = 1e-3


def _blur(x: Array) -> Array:
    for axis in range(1, x.ndim - 1):
        x = x / 2 + (jnp.roll(x, 1, axis) + jnp.roll(x, -1, axis)) / 4
    return x


class Wells(Guidance):
    """The denoiser is given the `known` cells, and what it still lacks there is added round them.

    Otherwise a chain can drift until only a dot could meet a well. An exact denoiser lacks nothing.
    """

    known: Known
    weight: Any

    @classmethod
    def of(cls, known: Known, few: float) -> Self:
        """A block with less than `few` known cells near it gets less than their mean misfit."""
        return cls(known, jnp.maximum(_blur(known.given.sum(axis=-1)), few) / known.given.shape[-1])

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        estimate = inner(x, sigma, known=self.known, **inputs)
        lacking = block_means(self.known.values - self.known.given * estimate.cells)
        return estimate._replace(mean=estimate.mean + _blur(lacking) / self.weight)


class Tally:
    """For each cell of hard data, how often a facies was corrected, or stood as a speck."""

    def __init__(
        self, variables: Variables, nugget: tuple[bool, ...], conditions: Conditions
    ) -> None:
        self._cells = np.empty((0, 0), int) if conditions.cells is None else conditions.cells
        firsts = np.cumsum([0, *(variable.width for variable in variables)])
        self._facies = [i for i, variable in enumerate(variables) if variable.codes]
        self._smooth = [i for i in self._facies if not nugget[firsts[i]]]
        self._values = conditions.values
        self._corrected, self._odd = np.zeros((2, len(self._cells)), int)
        self.realizations = 0

    def _specks(self, grid: np.ndarray, most: int = 4, reach: int = 2) -> np.ndarray:
        """The data with at `most` so many cells of their facies within `reach`, with their own."""
        ndim = self._cells.shape[1]
        in_speck = np.zeros(len(self._cells), bool)
        steps = list(itertools.product(range(-reach, reach + 1), repeat=ndim))
        near = (self._cells[:, None] + steps).clip(0, np.array(grid.shape[:ndim]) - 1)
        around = grid[*np.moveaxis(near, -1, 0)].reshape(*near.shape[:2], -1)
        for i in self._smooth if self._values is not None else ():
            same = (around[..., i] == self._values[:, None, i]).sum(axis=1)
            in_speck |= (same > 0) & (same <= most)
        return in_speck

    @functools.cached_property
    def _in_known_areas(self) -> np.ndarray:
        """Data with others next to them along both x and y. A correction there mends a contact."""
        cells = set(map(tuple, self._cells.tolist()))
        steps = np.eye(self._cells.shape[1], dtype=int)

        def beside(step: np.ndarray) -> np.ndarray:
            return np.array([tuple(cell) in cells for cell in (self._cells + step).tolist()])

        return np.all([beside(step) | beside(-step) for step in steps[-2:]], axis=0)

    def add(self, grid: np.ndarray, corrected: np.ndarray) -> None:
        """Count one realization, in which these data, and any of its own, were corrected."""
        self.realizations += 1
        corrected = corrected[: len(self._cells)] if corrected.ndim else corrected
        self._corrected += corrected
        if self.realizations <= _INSPECTED and 0 < len(self._cells) <= _MAX_INSPECTED_DATA:
            self._odd += corrected & ~self._in_known_areas | self._specks(grid)

    @property
    def corrected_share(self) -> float | None:
        """The share of the facies data that needed a correction, or None if there are none."""
        if self._values is None or not self.realizations:
            return None
        count = (~np.isnan(self._values[:, self._facies])).any(axis=1).sum()
        return float(self._corrected.sum() / count / self.realizations) if count else None

    @property
    def figures(self) -> dict[str, float]:
        """That share by its name among the metrics, if there is one."""
        return {} if self.corrected_share is None else {"wells_corrected": self.corrected_share}

    def warn(self, mostly: float = 0.5, fewest: int = 4, listed: int = 5) -> None:
        """Name the data that the exemplar's geology cannot explain.

        Those are corrected, or a speck, in the share `mostly` of the realizations.
        """
        inspected = min(self.realizations, _INSPECTED)
        cells = self._cells[self._odd > mostly * inspected]
        if inspected >= fewest and len(cells):
            places = ", ".join(str(tuple(cell[::-1])) for cell in cells[:listed].tolist())
            warn(
                f"{len(cells)} cell(s) of hard data contradict the exemplar: {places}"
                f"{' and more' * (len(cells) > listed)} (x first, from 0). They are met, but "
                "mostly by a speck or a correction. Check them, the cell size and the exemplar."
            )


def _spread(
    shape: tuple[int, ...], cells: tuple[np.ndarray, ...], amounts: np.ndarray, width: float
) -> np.ndarray:
    """The sum of Gaussian bumps of these heights."""
    field = np.zeros((*shape, amounts.shape[1]), np.float32)
    field[cells] = amounts
    bump = np.exp(-0.5 * np.square(np.arange(-3 * np.ceil(width), 3 * np.ceil(width) + 1) / width))
    for axis in range(len(shape)):
        field = scipy.ndimage.correlate1d(field, bump, axis, mode="constant")
    return field


def _shortfall(variable: Variable, logits: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """What the wells' logits lack: a continuous datum's value, or a clear lead for a facies."""
    if not variable.codes:
        return score_logits(wanted) - logits
    if variable.width == 1:
        return wanted * np.maximum(_MARGIN - wanted * logits, 0)
    lead = logits[wanted > 0] - np.where(wanted > 0, -np.inf, logits).max(axis=1)
    return (wanted > 0) * np.maximum(_MARGIN - lead, 0)[:, None]


def _bend_to_wells(
    variable: Variable,
    logits: np.ndarray,
    wells: np.ndarray,
    widest: float = 2.5,
    narrowest: float = 0.1,
    cap: float = 1.5,
    rounds: int = 40,
) -> np.ndarray:
    """Add the smooth field that closes what is left of each misfit.

    It moves the nearest contact across a well, or failing that grows a small body round it. The
    bumps narrow only as far as wells that are close together demand.
    """
    shape = logits.shape[:-1]
    cells = np.nonzero(~np.isnan(wells[..., 0]))
    wanted = wells[cells]
    if variable.codes:  # Capping changes no facies, and lets a bump reach beyond its own cell.
        top = logits.max(axis=-1, keepdims=True) - cap if variable.width > 1 else 0
        logits = np.clip(logits - top, -cap, cap)
    for turn in range(rounds):
        lacking = _shortfall(variable, logits[cells], wanted)
        off = np.abs(lacking).max(axis=1) > (_MARGIN / 2 if variable.codes else _TOLERANCE)
        if not off.any():
            return logits
        width = widest * min(1, 2 + narrowest - 2 * turn / rounds)
        crowd = _spread(shape, cells, off[:, None], width)[cells]
        logits = logits + _spread(shape, cells, lacking / np.maximum(crowd, 1), width)
    logits[cells] += _shortfall(variable, logits[cells], wanted)
    return logits


def _unmet(variable: Variable, logits: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Which of the (n, channels) logits do not give their data. NaN is no datum."""
    if not variable.codes:
        return np.abs(score_logits(wanted) - logits)[:, 0] > _TOLERANCE
    if variable.width == 1:
        return ((logits > 0) != (wanted > 0))[:, 0] & ~np.isnan(wanted[:, 0])
    return (logits.argmax(axis=1) != wanted.argmax(axis=1)) & ~np.isnan(wanted[:, 0])


def _boxes(cells: np.ndarray, shape: tuple[int, ...], side: int = 8) -> list[tuple[slice, ...]]:
    """Boxes that hold the cells with room for their bumps, so that the rest costs nothing."""
    blocks = np.zeros([-(-n // side) for n in shape], bool)
    blocks[tuple((cells // side).T)] = True
    labels = scipy.ndimage.label(scipy.ndimage.maximum_filter(blocks, 3))[0]
    boxes = scipy.ndimage.find_objects(labels)
    return [tuple(slice(s.start * side, s.stop * side) for s in box) for box in boxes]


def meet_wells(variables: Variables, conditions: Conditions, logits: np.ndarray) -> np.ndarray:
    """Bend the logits to the wells that they miss, and say which facies data those were."""
    cells = tuple(conditions.cells.T)
    corrected = np.zeros(len(conditions.cells), bool)
    for variable, span in spans(variables):
        part = logits[..., span]
        wells = conditions.wells[..., span]
        unmet = _unmet(variable, part[cells], wells[cells])
        corrected |= unmet & bool(variable.codes)
        for box in _boxes(conditions.cells[unmet], part.shape[:-1]) if unmet.any() else ():
            part[box] = _bend_to_wells(variable, part[box], wells[box])
    return corrected
