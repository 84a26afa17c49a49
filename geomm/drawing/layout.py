"""The cells that bodies are drawn on, and the bodies' sizes there."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from geomm.drawing.bodies import Bodies
from geomm.errors import GeommError
from geomm.grid import Shape, Size, check_value_count, parse_size, placement
from geomm.resources import check_memory

# The fewest and the most cells along x and y of an exemplar in 2D and 3D, and along z.
_SIDES, _LAYERS = {2: (256, 768), 3: (96, 192)}, (32, 96)


class Layout(NamedTuple):
    """Bodies on a grid. They run along u, and v is across."""

    bodies: Bodies
    cell: tuple[float, ...]
    shape: Shape
    width: float
    length: float
    thickness: float

    @classmethod
    def of(
        cls,
        bodies: Bodies,
        spacing: Sequence[float],
        size: Size | None = None,
        spans: int = 5,
        beds: int = 12,
    ) -> Self:
        """Without a size, the grid `spans` so many bodies, and is so many `beds` thick."""
        cell = placement((), spacing, 2 if np.size(spacing) < 3 else 3)[1]
        ndim = len(cell)
        width = bodies.width or bodies.usual.cells_wide * max(cell[:2])
        length = bodies.length or bodies.wavelength or bodies.usual.widths_long * width
        thickness = bodies.thickness or bodies.usual.layers_thick * cell[-1]
        if width < min(cell[:2]) or (ndim == 3 and thickness < cell[2] / 2):
            raise GeommError(
                f"Such {bodies.kind} are smaller than a cell of {cell}. Refine the grid."
            )
        plan = np.clip(spans * length / np.array(cell[1::-1]), *_SIDES[ndim])
        layers = np.clip(beds * thickness / cell[-1], *_LAYERS)
        usual_shape = tuple(int(n) for n in (layers, *plan))[-ndim:]
        shape = usual_shape if size is None else parse_size(size, ndim)
        check_value_count(shape)
        check_memory(40 * math.prod(shape), "Drawing this exemplar")
        return cls(bodies, cell, shape, width, length, thickness)

    def along_and_across(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The u and v of vectors."""
        cos = math.cos(math.radians(self.bodies.angle))
        sin = math.sin(math.radians(self.bodies.angle))
        return x * cos - y * sin, x * sin + y * cos
