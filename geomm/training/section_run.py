"""From sections to a 3D exemplar: train a 2D generator on each, and let them make a volume."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from geomm import devices
from geomm.diffusion.volume import make_volume, volume_shape
from geomm.errors import GeommError, check_whole
from geomm.exemplars.exemplar import Exemplar, several
from geomm.exemplars.sections import NAMES, Plane, Sections, common_mean, with_mean
from geomm.field.target import CellSize
from geomm.grid import Grid
from geomm.io.files import atomic_write, open_npy
from geomm.io.maps import is_axis
from geomm.runs import folders
from geomm.training import planning
from geomm.training.generator_run import run_training

_RECORD = "sections.json"
# The 2D generators share so many steps, or twice those that the user gives for the 3D one.
_STEPS = 6000
# So a run resumes on any devices, and its volume serves any effort of the 3D generator.
_FIXED = {"batch": 2, "effort": "normal"}
_SHARED_SETTINGS = ("width", "learning_rate", "pattern_weight", "two_point_weight")
_NOTE = "a volume that the sections' own generators made"


def _trend_axis(settings: dict[str, Any]) -> int | None:
    """The array axis along which the sections change."""
    given = (settings.get(name) for name in ("exemplar_trend", "trend"))
    trend = next((value for value in given if value is not None), None)
    if trend is not None and not is_axis(trend):
        raise GeommError("With sections, the exemplar_trend is an axis, such as z.")
    return trend and "zyx".index(trend[-1])


@dataclasses.dataclass
class SectionRun:
    """The checked request for the volumes. The settings are those of the 3D generator."""

    sections: Sections
    settings: dict[str, Any]
    seed: int

    def __post_init__(self) -> None:
        check_whole("seed", self.seed, 0)
        check_whole("steps", self.settings.get("steps", 1), 1)
        self._trend = _trend_axis(self.settings)
        self._designs = [self._design(planes) for planes in self.sections.sets]
        self._shapes = [
            volume_shape(planes, [d.model.spec.network.stride for d in designs], self._trend)
            for planes, designs in zip(self.sections.sets, self._designs, strict=True)
        ]

    def _design(self, planes: tuple[Plane, ...]) -> list[planning.Design]:
        """Planes with the same section get the same design, and so one generator."""
        axis = self._trend
        trends = ["yx"[p.axes.index(axis)] if axis in p.axes else None for p in planes]
        keys = [(folders.digest(p.channels), t) for p, t in zip(planes, trends, strict=True)]
        distinct = {key: planes[keys.index(key)] for key in keys}
        parts = np.sqrt([plane.bodies for plane in distinct.values()])
        parts *= 2 * self.settings.get("steps", _STEPS // 2) / parts.sum()
        shared = {name: self.settings[name] for name in _SHARED_SETTINGS if name in self.settings}
        designs = {}
        for (key, plane), steps in zip(distinct.items(), parts, strict=True):
            trend = key[1] and plane.axis_names[key[1] == "y"]
            of_plane = shared | {"steps": max(1, round(steps)), "trend": trend} | _FIXED
            section = plane.exemplar
            design = planning.design(section, section.grid.shape, "multipass", of_plane)
            # A slight turn in one plane is a mistake in the others.
            designs[key] = design._replace(brief=design.brief._replace(warped=False))
        return [designs[key] for key in keys]

    def _exemplar(self, volumes: list[np.ndarray]) -> Exemplar:
        means = [common_mean(planes) for planes in self.sections.sets]
        mean = np.average(means, 0, [volume.size for volume in volumes])
        variables = with_mean(self.sections.variables, mean)
        like = self.sections.sets[0][0].exemplar.grid
        grids = [Grid(v, like.names, colours=like.colours, notes=(_NOTE,)) for v in volumes]
        grid, parts = several(grids)
        return Exemplar(grid, variables, None, parts)

    def stand_in(self) -> Exemplar:
        """An exemplar of the right size and variables, on which to check the 3D request at once."""
        volumes = []
        for (plane, *_), shape in zip(self.sections.sets, self._shapes, strict=True):
            values = np.expand_dims(plane.exemplar.values, plane.normal)
            sides = zip(shape, values.shape, strict=False)
            volumes.append(values[np.ix_(*(np.arange(n) % side for n, side in sides))])
        return self._exemplar(volumes)

    def check_cell_size(self, cell: CellSize | None) -> None:
        """Refuse sections that state another size of their cells, since none is resampled."""
        for plane in itertools.chain(*self.sections.sets):
            if cell and (stated := CellSize.stated_by(plane.exemplar.grid)):
                sides = tuple(cell.sides["xyz".index(axis)] for axis in plane.axis_names)
                if not stated.is_like(wanted := CellSize(sides, cell.unit)):
                    raise GeommError(
                        f"{NAMES[plane.normal]} has cells of {stated}, and the grid has {wanted} "
                        "in that plane. Resample the section, or give `in_cells`."
                    )

    def _volume(self, index: int, folder: Path | None, progress: bool) -> np.ndarray:
        suffix = f"_{index}" * bool(index)
        planes = self.sections.sets[index]
        file = folder / f"volume{suffix}.npy" if folder else None
        if file and all(devices.from_each_host(file.exists())):
            return np.array(open_npy(file))
        models: dict[int, Any] = {}
        for plane, design in zip(planes, self._designs[index], strict=True):
            if id(design) not in models:
                out = folder / (NAMES[plane.normal] + suffix) if folder else None
                trained, _ = run_training(design, self.seed, out, progress, calibrate=False)
                models[id(design)] = trained
        each = [models[id(design)] for design in self._designs[index]]
        volume = make_volume(planes, each, self._shapes[index], self.seed, progress)
        if file and devices.is_writer():
            with atomic_write(file) as stream:
                np.save(stream, volume)
        return volume

    def exemplar(self, folder: Path | None, progress: bool) -> Exemplar:
        """The volumes. A folder, which the caller has locked, keeps them and their generators."""
        if folder:
            planes = [[(p.normal, p.exemplar.values) for p in each] for each in self.sections.sets]
            request = {
                "sections": folders.digest(planes),
                "seed": int(self.seed),
                "trend": self._trend,
            }
            request |= {name: self.settings.get(name) for name in ("steps", *_SHARED_SETTINGS)}
            if not (folder / _RECORD).exists() and (folder / folders.RUN_FILE).exists():
                raise GeommError(f"{folder} holds a run without sections. Choose another folder.")
            folders.check_same(folder / _RECORD, request)
            folders.write_record(folder / _RECORD, request)
        return self._exemplar([self._volume(i, folder, progress) for i in range(len(self._shapes))])
