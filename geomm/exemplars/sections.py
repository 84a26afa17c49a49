"""The sections, checked against each other, and how much each counts."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from geomm.errors import GeommError, warn
from geomm.exemplars.exemplar import Exemplar, Source, is_several, load_exemplar
from geomm.exemplars.scales import WINDOW_CELLS, correlation_lengths
from geomm.exemplars.variables import Variables, spans
from geomm.grid import Grid, centre
from geomm.place import Place

# Each plane's keyword, in the order of the array axes that they lie across.
NAMES = ("section_xy", "section_xz", "section_yz")


@dataclasses.dataclass(frozen=True, eq=False)
class Plane:
    """A section, and the array axis of the volume that it lies across."""

    exemplar: Exemplar
    normal: int

    @property
    def channels(self) -> np.ndarray:
        """The section's."""
        return self.exemplar.channels

    @property
    def axis_names(self) -> str:
        """Along its columns and its rows."""
        return NAMES[self.normal][-2:]

    def describe(self) -> str:
        """As for an exemplar, with this section's own proportions."""
        variables = with_mean(self.exemplar.variables, self.mean)
        return dataclasses.replace(self.exemplar, variables=variables).describe()

    @property
    def axes(self) -> list[int]:
        """The volume's axes along its rows and columns."""
        return [axis for axis in range(3) if axis != self.normal]

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """Of each channel."""
        return np.nanmean(self.channels, axis=(0, 1), dtype=float)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """Its correlation lengths, up to its sides."""
        sides = self.channels.shape[:2]
        return np.minimum(correlation_lengths(self.channels[centre(sides, WINDOW_CELLS)]), sides)

    @property
    def bodies(self) -> float:
        """About how many independent values it holds. A cut along the bodies has few."""
        present = np.count_nonzero(~np.isnan(self.channels[..., 0]))
        return present / np.prod(np.minimum(1 + 2 * self.lengths, self.channels.shape[:2]))


def common_mean(planes: Sequence[Plane]) -> np.ndarray:
    """Each channel's mean in the volume, to which sections count by their bodies."""
    return np.average([plane.mean for plane in planes], 0, [plane.bodies for plane in planes])


def with_mean(variables: Variables, mean: np.ndarray) -> Variables:
    """The variables with the proportions that these means of the channels stand for."""
    result = []
    for variable, span in spans(variables):
        part = ((1 + mean[span]) / 2).tolist()
        shares = (1 - part[0], *part) if variable.width == 1 else tuple(part)
        result.append(dataclasses.replace(variable, proportions=shares if variable.codes else ()))
    return tuple(result)


def _warn_of_disagreement(
    variables: Variables, planes: Sequence[Plane], tolerance: float = 0.05
) -> None:
    means = np.array([*(plane.mean for plane in planes), common_mean(planes)])
    for variable, span in spans(variables):
        ranges = np.ptp(means[:, span], axis=0) / 2
        if ranges.max() > tolerance:
            *of_sections, taken = means[:, span][:, worst := int(ranges.argmax())]
            if variable.codes:
                what = f"the share of facies {variable.codes[-variable.width :][worst]:.12g}"
                figures = [f"{(1 + mean) / 2:.1%}" for mean in (*of_sections, taken)]
            else:
                what = f"the typical value of {variable.name}"
                values = np.interp((*of_sections, taken), variable.scores, variable.quantiles)
                figures = [f"{value:.3g}" for value in values]
            listed = (f"{f} in {NAMES[p.normal]}" for f, p in zip(figures, planes, strict=False))
            warn(
                f"The sections disagree: {what} is {', '.join(listed)}. The model takes "
                f"{figures[-1]}, since a section counts by the number of bodies that it cuts."
            )


@dataclasses.dataclass(frozen=True, eq=False)
class Sections:
    """The variables of all sections, and the planes of each geology that they show."""

    variables: Variables
    sets: tuple[tuple[Plane, ...], ...]


def _plane(grid: Grid, together: Exemplar, normal: int) -> Plane:
    """A section in the codes and units of all."""
    place = dataclasses.replace(Place.plain(3), section=NAMES[normal][-2:]) if normal else None
    return Plane(Exemplar(grid, together.variables, place), normal)


def load_sections(sources: Sequence[Source | Sequence[Source] | None], **reading: Any) -> Sections:
    """The sections in the order of `NAMES`. A list for each plane is several exemplars."""
    stated = {normal: source for normal, source in enumerate(sources) if source is not None}
    given: dict[int, Any] = {normal: s if is_several(s) else [s] for normal, s in stated.items()}
    if len(given) < 2:
        raise GeommError(
            f"A 3D model needs two or three of {', '.join(NAMES)}. One file may serve for several."
        )
    if len(counts := {len(listed) for listed in given.values()}) > 1:
        raise GeommError("Give each plane the same number of sections, one for each exemplar.")
    # Each is made an exemplar first, since NumPy would take bare arrays for the layers of one.
    each = [load_exemplar(source, **reading) for listed in given.values() for source in listed]
    (count,) = counts
    for index, section in enumerate(each):
        if section.grid.ndim != 2:
            raise GeommError(f"{NAMES[list(given)[index // count]]} is a 3D grid, not a section.")
    together = load_exemplar(each, kind=reading.get("kind", "auto"))
    grids = [section.grid for section in each]
    sets = tuple(
        tuple(_plane(grid, together, n) for grid, n in zip(grids[first::count], given, strict=True))
        for first in range(count)
    )
    for planes in sets:
        _warn_of_disagreement(together.variables, planes)
    return Sections(together.variables, sets)
