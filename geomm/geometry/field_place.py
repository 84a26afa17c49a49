"""The place of a grid whose cells are a field's."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Colours, Grid, Shape, describe_size
from geomm.io.fields.geometry import Field
from geomm.place import Place


@dataclasses.dataclass(frozen=True)
class FieldPlace(Place):
    """Its spacing is the usual cell's. A field of one layer may be 2D, and then ignores z."""

    field: Field = dataclasses.field(kw_only=True)

    @classmethod
    def on(cls, field: Field, ndim: int) -> "FieldPlace":
        """For an exemplar with so many axes."""
        if ndim == 2 and field.shape[0] > 1:
            raise GeommError(
                f"The grid has {field.shape[0]} layers, and the exemplar is 2D. Give a 3D one, "
                "or sections."
            )
        own = {"crs": field.crs, "unit": field.unit, "j_runs": "southward" * field.southward}
        return cls((0.0,) * ndim, field.spacing[:ndim], **own, of_field=True, field=field)  # type: ignore[arg-type]

    @property
    def shape(self) -> Shape:
        return self.field.shape[-len(self.origin) :]

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def box(self) -> Place:
        return Place(self.origin, self.spacing, unit=self.unit, j_runs=self.j_runs, of_field=True)

    def changed(
        self, origin: Sequence[float], spacing: float | Sequence[float], angle: float | None
    ) -> Place:
        if np.size(origin) or np.size(spacing) or angle is not None:
            raise GeommError("A field's grid has its own cells: give no origin, spacing or angle.")
        return self

    def to_cells(self, points: np.ndarray) -> np.ndarray:
        """The centres of the active cells that hold the points, and below 0 for none."""
        if points.shape[1] < (ndim := len(self.origin)):
            raise GeommError("The grid is 3D, but the points have no z column.")
        return self.field.locate(points[:, :ndim])[:, -ndim:] + 0.5

    def to_world(self, cells: np.ndarray) -> np.ndarray:
        """The centres of these cells."""
        centres = self.field.centres.reshape(*self.shape, 3)
        return centres[*cells.astype(int).T][:, : len(self.origin)]

    def outline(self, shape: Shape) -> np.ndarray:
        corners = [(0, 0, 0, 0), (1, 0, 0, -1), (1, 1, -1, -1), (0, 1, -1, 0)]
        ring = np.array([self.field.corner(dx, dy, (-1, y, x)) for dx, dy, y, x in corners])
        levels = [np.column_stack([ring[:, :2], [z] * 4]) for z in self.field.bounds[:, 2]]
        return np.concatenate(levels) if len(shape) == 3 else ring[:, :2]

    def describe(self, shape: Shape) -> str:
        field, unit = self.field, f" {self.unit}" * bool(self.unit)
        ends = zip("xyz", *field.bounds, strict=True)
        return (
            f"{describe_size(shape)} cells of about {' x '.join(f'{s:g}' for s in field.spacing)}"
            f"{unit}, {field.active.sum():,} active, with I at {field.angle:.1f} degrees from east"
            f"{' and J clockwise of it' * field.southward}; "
        ) + ", ".join(f"{axis} from {low:.7g} to {high:.7g}" for axis, low, high in ends)

    def grid(self, values: np.ndarray, names: tuple[str, ...], colours: Colours = ()) -> Grid:
        """The values in (i, j, k), with no place in the world."""
        return self.box.grid(values, names, colours)
