"""Drawing an exemplar, once or again and again."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import joblib
import numpy as np

from geomm import devices
from geomm.drawing import beds, objects, rivers
from geomm.drawing.bodies import Bodies
from geomm.drawing.layout import Layout
from geomm.grid import Grid, Size

_METHODS: dict[str, Any] = {
    "channels": objects.placed,
    "lobes": objects.placed,
    "belts": rivers.belts,
    "deltas": rivers.deltas,
    "shoreface": beds.shoreface,
    "sheets": beds.lenses,
    "streaks": beds.lenses,
}


def facies_numbers(layout: Layout, number: int = 0) -> np.ndarray:
    """Each cell's place in the bodies' `facies`, in the drawing of this number."""
    bodies = layout.bodies
    rng = np.random.default_rng([bodies.seed, number] if number else bodies.seed)
    facies = _METHODS[bodies.kind](layout, rng).astype(np.int8)
    overlays = bodies.overlays
    for index, overlay in enumerate(overlays, len(bodies.facies) - len(overlays)):
        facies[beds.lenses(Layout.of(overlay, layout.cell, layout.shape), rng) > 0] = index
    return facies


def draw(layout: Layout) -> Grid:
    """The first drawing, in the bodies' codes and with their names."""
    codes = np.array([code for code, _ in layout.bodies.legend])
    codes = codes.astype(np.result_type(np.int8, *map(np.min_scalar_type, -np.abs(codes) - 1)))
    legends = {"facies": {float(code): name for code, name in layout.bodies.legend}}
    return Grid(codes[facies_numbers(layout)], ("facies",), spacing=layout.cell, legends=legends)


def draw_exemplar(
    kind: str = "channels",
    spacing: Sequence[float] = (1, 1),
    size: Size | None = None,
    **dimensions: Any,
) -> Grid:
    """One drawing of `Bodies`, to look at or to keep.

    Args:
        kind, **dimensions: As in `Bodies`, with lengths in the spacing's unit.
        spacing: The cell size, with two numbers for a map and three for a volume.
        size: By default several bodies along each axis.
    """
    return draw(Layout.of(Bodies.of(kind, dimensions), spacing, size))


class Drawn(NamedTuple):
    """A drawing in an exemplar: its cells in the grid, and the code that each facies has there."""

    layout: Layout
    window: tuple[slice, ...]
    codes: np.ndarray


def redrawn(grid: Grid, parts: Sequence[Drawn], numbers: Sequence[int]) -> Iterator[Grid]:
    """The grid with each further drawing of its parts. The cores draw ahead of the caller."""
    jobs = [joblib.delayed(facies_numbers)(part.layout, n) for n in numbers for part in parts]
    workers = max(1, min(devices.usable_cores(), len(jobs)))
    drawings = joblib.Parallel(workers, return_as="generator")(jobs)
    for _ in numbers:
        values = grid.values.copy()
        for part in parts:
            values[part.window] = part.codes[next(drawings)]
        yield dataclasses.replace(grid, values=values)
