"""Training a generator in one call, from an exemplar or from sections."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geomm.conditioning.controls import Control
from geomm.conditioning.request import Request
from geomm.drawing.bodies import KINDS, Bodies
from geomm.drawing.drawings import Drawn
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar, Source, load_exemplar
from geomm.exemplars.sections import Sections, load_sections
from geomm.field.target import Target
from geomm.grid import Grid, Size, parse_size
from geomm.io.fields.geometry import Field
from geomm.io.files import PathLike, exists
from geomm.io.maps import Map
from geomm.losses import Term
from geomm.model.model import Model
from geomm.runs import folders
from geomm.training import fitting, planning
from geomm.training.generator_run import resumed, run_training
from geomm.training.section_run import SectionRun

Sources = Source | Sequence[Source]


def _is_given(spacing: Any) -> bool:
    return isinstance(spacing, Mapping) or bool(np.size(spacing))


def _loaded(source: Any) -> Exemplar | Bodies:
    if isinstance(source, str) and source in KINDS and not exists(source):
        return Bodies(source)
    return source if isinstance(source, Bodies) else load_exemplar(source)


def axes_to_draw(request: Request, size: Size | None) -> int:
    """Those of the grid, for an exemplar that is still to be drawn."""
    if isinstance(like := request.grid, Field | Grid):
        return 3 if len(like.shape) == 3 and like.shape[0] > 1 else 2
    return max(len(parse_size(size or 1)), np.size(request.spacing))


@dataclasses.dataclass
class Training:
    """A request to train, which is checked when it is made. `train` describes the arguments.

    `sources` are sections, or else as in `fitting.fit`, and so is `spacing`.
    """

    sources: Any
    spacing: Any
    request: Request
    target: Target
    preset: str | None
    settings: dict[str, Any]
    seed: int
    out: PathLike | None
    terms: Sequence[Term] = ()

    def __post_init__(self) -> None:
        self.preset, self.settings = resumed(self.preset, self.settings, self.out)
        self._sections, self.exemplar_by_zone = None, None
        if not isinstance(self.sources, Sections):
            fitted = fitting.fit(self.sources, self.spacing, self.request, self.target)
            self.settings = self.settings | fitted.controls
            self.exemplar_by_zone = fitted.by_zone
            self.design = self._design(fitted.exemplar, fitted.drawn)
            return
        if _is_given(self.spacing):
            raise GeommError("Sections are not resampled, and take no exemplar_spacing.")
        self.settings = self.settings | self.request.controls_on(self.target)
        self._sections = SectionRun(self.sources, self.settings, self.seed)
        self._sections.check_cell_size(self.request.cell_size(self.target))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The exemplar is not stationary")
            self.design = self._design(self._sections.stand_in())

    def _design(self, exemplar: Exemplar, drawn: tuple[Drawn, ...] = ()) -> planning.Design:
        request = exemplar, self.target.shape, self.preset, self.settings, self.terms
        cell = self.request.cell_size(self.target)
        return planning.design(*request, self.target.place, cell, drawn)

    def run(self, progress: bool, **options: Any) -> tuple[Model, dict[str, np.ndarray]]:
        """As `run_training`, which takes the options. Sections first make their volume."""
        if self._sections:
            unlocked = contextlib.nullcontext()
            with unlocked if self.out is None else folders.locked(self.out) as folder:
                self.design = self._design(self._sections.exemplar(folder, progress))
        return run_training(self.design, self.seed, self.out, progress, **options)


def train(
    exemplar: Sources | Bodies | Mapping[Any, Sources | Bodies] = "synthetic",
    size: Size = 256,
    *,
    preset: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: bool = True,
    terms: Sequence[Term] = (),
    rotation: Control | None = None,
    scale: Control | None = None,
    trend: Control | None = None,
    exemplar_trend: Control | None = None,
    exemplar_map: Control | None = None,
    section_xy: Sources | None = None,
    section_xz: Sources | None = None,
    section_yz: Sources | None = None,
    like: Grid | Field | PathLike | None = None,
    zones: Map | None = None,
    exemplar_spacing: Sequence[float] | Mapping[Any, Sequence[float]] = (),
    **settings: Any,
) -> Model:
    """Train a generator.

    Args:
        exemplar: Whatever `load_exemplar` takes or gives, or `Bodies`, or a dictionary of those by
            zone. Several exemplars without an `exemplar_map` are samples of one geology.
        size: The size that the model samples by default: 256, "NXxNY[xNZ]" or an array shape.
        preset: "multipass", "fast", or "paper" for the published networks and budget. By default
            that of any run in `out`, or else "multipass".
        seed: The same seed gives the same model.
        out: A run folder to keep checkpoints in. The same call then resumes.
        progress: Show a progress bar.
        terms: Loss terms of your own, added to the preset's.
        rotation: Degrees clockwise about the vertical, as a number or a map over the grid. A model
            that is trained with one of these controls takes any other value of it in `sample`.
        scale: A factor from 0.5 to 2, or one for each of the exemplar's axes, x first. Each is a
            number or a map.
        trend: A map over the grid, or an axis such as "y" or "-y". Each place looks like those of
            the exemplar that have the same value.
        exemplar_trend: The same over the exemplar, or a list with one for each exemplar, or the
            name of the exemplar's own variable that holds it. Either trend alone stands for both.
        exemplar_map: Which of several exemplars holds where, by its number from 0. Values between
            two numbers blend them, and so does a weight for each exemplar.
        section_xy, section_xz, section_yz: Two or three 2D sections in the place of an exemplar,
            for a 3D model. A section's rows run along the second axis of its name.
        like, zones: The grid that the model is for and its zones, as in `sample`.
        exemplar_spacing: The size of the exemplar's cells, which are then resampled to `like`'s. By
            default it is the one that the exemplar states, if any.
        **settings: Any setting of docs/settings.md, such as steps=2000. `encoder` may be a function
            or Flax module of your own, and with the preset "paper", so may `generator`.
    """
    sections = (section_xy, section_xz, section_yz)
    controls: Any = {"rotation": rotation, "scale": scale, "trend": trend}
    request = Request(like=like, zones=zones, exemplar_map=exemplar_map, **controls)
    wanted = None if like is not None and size == 256 else size
    if like is None and _is_given(exemplar_spacing):
        raise GeommError("exemplar_spacing needs like, to whose cells the exemplar is resampled.")
    if all(section is None for section in sections):
        named: Any = exemplar if isinstance(exemplar, Mapping) and exemplar else {"": exemplar}
        loaded = {id(source): _loaded(source) for source in named.values()}
        by_zone = {zone: loaded[id(source)] for zone, source in named.items()}
        first = next(iter(by_zone.values()))
        if isinstance(first, Bodies):
            target = request.target(wanted, (1,) * axes_to_draw(request, wanted))
        else:
            target = request.target(wanted, first.grid.shape, first.place)
        sources: Any = by_zone.get("", by_zone)
    elif isinstance(exemplar, str) and exemplar == "synthetic":
        target = request.target(wanted, (1, 1, 1))
        sources = load_sections(sections)
    else:
        raise GeommError("Give an exemplar or sections, not both.")
    settings |= {"exemplar_trend": exemplar_trend}
    job = Training(sources, exemplar_spacing, request, target, preset, settings, seed, out, terms)
    return job.run(progress)[0]
