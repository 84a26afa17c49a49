"""Training a generator in one call, from an exemplar or from sections."""

import contextlib
from collections.abc import Sequence
from typing import Any

from geomm.conditioning.control_maps import Control
from geomm.data.exemplar import Source, load_exemplar
from geomm.data.sections import load_sections
from geomm.errors import GeommError
from geomm.grid import Size
from geomm.io.files import PathLike
from geomm.losses.term import Term
from geomm.model.model import Model
from geomm.runs import folders
from geomm.runs.generator_run import resumed, run_training
from geomm.runs.section_run import SectionRun
from geomm.training import planning

Sources = Source | Sequence[Source]


def train(
    exemplar: Sources = "synthetic",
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
    **settings: Any,
) -> Model:
    """Train a generator.

    Args:
        exemplar: Whatever `load_exemplar` takes or gives.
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
        **settings: Any setting of docs/settings.md, such as steps=2000.
    """
    preset, settings = resumed(preset, settings, out)
    sections = (section_xy, section_xz, section_yz)
    settings |= {"rotation": rotation, "scale": scale, "trend": trend}
    settings |= {"exemplar_trend": exemplar_trend, "exemplar_map": exemplar_map}
    if all(section is None for section in sections):
        exemplar = load_exemplar(exemplar)
    elif isinstance(exemplar, str) and exemplar == "synthetic":
        run = SectionRun(load_sections(sections), settings, seed)
        run.check(size, preset, terms)
        with contextlib.nullcontext() if out is None else folders.locked(out) as folder:
            exemplar = run.exemplar(folder, progress)
    else:
        raise GeommError("Give an exemplar or sections, not both.")
    design = planning.design(exemplar, size, preset, settings, terms)
    return run_training(design, seed, out, progress)[0]
