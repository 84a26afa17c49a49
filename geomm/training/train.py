"""Training a generator in one call, from an exemplar or from sections."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geomm.conditioning.control_maps import Control
from geomm.conditioning.controls import NAMES
from geomm.conditioning.request import Request
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Source, load_exemplar
from geomm.exemplars.sections import load_sections
from geomm.grid import Grid, Size
from geomm.io.fields.geometry import Field
from geomm.io.files import PathLike
from geomm.io.maps import Map
from geomm.losses import Term
from geomm.model.model import Model
from geomm.runs import folders
from geomm.training import fitting, planning
from geomm.training.generator_run import resumed, run_training
from geomm.training.section_run import SectionRun

Sources = Source | Sequence[Source]


def train(
    exemplar: Sources | Mapping[Any, Source] = "synthetic",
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
        exemplar: Whatever `load_exemplar` takes or gives, or a dictionary of that by zone.
        size: The size that the model samples by default: 256, "NXxNY[xNZ]" or an array shape.
        preset: "multipass", "fast", or "paper" for the published networks and budget. By default
            "multipass", unless the settings or the run in `out` are those of "fast".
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
        exemplar_spacing: The size of the exemplar's cells, which are then resampled to `like`'s. On
            a field it is by default the exemplar's own, if that has one.
        **settings: Any setting of docs/settings.md, such as steps=2000.
    """
    preset, settings = resumed(preset, settings, out)
    sections = (section_xy, section_xz, section_yz)
    settings |= {"rotation": rotation, "scale": scale, "trend": trend}
    settings |= {"exemplar_trend": exemplar_trend, "exemplar_map": exemplar_map}
    request = Request(like=like, zones=zones, **{name: settings[name] for name in NAMES})
    own_size, place = None if like is not None and size == 256 else size, None
    by_zone = any(isinstance(value, Mapping) for value in (exemplar, *request.controls.values()))
    resampled = isinstance(exemplar_spacing, Mapping) or np.size(exemplar_spacing)
    if like is None and resampled:
        raise GeommError("exemplar_spacing needs like, to whose cells the exemplar is resampled.")
    if all(section is None for section in sections):
        named = exemplar if isinstance(exemplar, Mapping) and exemplar else {"": exemplar}
        loaded = {id(source): load_exemplar(source) for source in named.values()}  # type: ignore[arg-type]
        sources = {zone: loaded[id(source)] for zone, source in named.items()}
        exemplar = first = next(iter(sources.values()))
        if like is not None or by_zone:
            target = request.target(own_size, first.grid.shape, first.place)
            exemplar, controls = fitting.fit(
                sources.get("", sources), exemplar_spacing, request, target
            )
            size, place, settings = target.shape, target.place, settings | controls
    elif isinstance(exemplar, str) and exemplar == "synthetic":
        if like is not None or by_zone:
            target = request.target(own_size, (1, 1, 1))
            size, place, settings = (
                target.shape,
                target.place,
                settings | request.controls_on(target),
            )
        if resampled:
            raise GeommError("Sections are not resampled, and take no exemplar_spacing.")
        run = SectionRun(load_sections(sections), settings, seed)
        run.check(size, preset, terms, place)
        with contextlib.nullcontext() if out is None else folders.locked(out) as folder:
            exemplar = run.exemplar(folder, progress)
    else:
        raise GeommError("Give an exemplar or sections, not both.")
    design = planning.design(exemplar, size, preset, settings, terms, place)
    return run_training(design, seed, out, progress)[0]
