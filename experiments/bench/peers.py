"""DeeSse and MPSlib, where the user has installed them, each with one common setting."""

import contextlib
import importlib.util
import io
import os
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import psutil

from geomm.grid import Shape

_FACIES, _CONTINUOUS = ("categorical_auto",), ("continuous",)
# A thinner volume leaves too little of itself in the top of a pyramid.
_POOLED_LAYERS = 16


def installed(module: str) -> bool:
    """Whether a package can be imported."""
    return importlib.util.find_spec(module) is not None


def _image(*variables: np.ndarray, names: Sequence[str] = ("code", "trend")) -> Any:
    import geone

    volume = np.array([v.reshape(-1, *v.shape[-2:]) for v in variables], float)
    names = list(names[: len(variables)])
    return geone.img.Img(*volume.shape[:0:-1], nv=len(variables), val=volume, varname=names)


def _settings(pooled: Sequence[bool], kinds: Sequence[str] = _FACIES) -> dict[str, Any]:
    """The common setting, with pyramids along those of x, y and z that are `pooled`."""
    from geone import deesseinterface as interface

    factors = {f"k{axis}": [2 * on] * 2 for axis, on in zip("xyz", pooled, strict=True)}
    return {
        "nv": len(kinds),
        "nneighboringNode": [24] * len(kinds),
        "distanceThreshold": [0.02] * len(kinds),
        "maxScanFraction": 0.25,
        "npostProcessingPathMax": 1,
        "pyramidGeneralParameters": interface.PyramidGeneralParameters(npyramidLevel=2, **factors),
        "pyramidParameters": [interface.PyramidParameters(nlevel=2, pyramidType=k) for k in kinds],
    }


def _sides(shape: Shape) -> dict[str, int]:
    return dict(zip(("nx", "ny", "nz"), (*shape[::-1], 1), strict=False))


def _run(runner: Callable[..., Any], task: Any, shape: Shape, variables: int = 1) -> np.ndarray:
    pinned = hasattr(psutil.Process, "cpu_affinity")
    threads = len(psutil.Process().cpu_affinity()) if pinned else os.cpu_count()
    result = runner(task, nthreads=threads, verbose=0)
    grids = np.array([np.moveaxis(grid.val[:variables], 0, -1) for grid in result["sim"]])
    return grids.reshape(-1, *shape, *[variables] * (variables > 1))


def deesse(
    exemplar: np.ndarray,
    n: int,
    shape: Shape,
    seed: int,
    known: np.ndarray | None = None,
    *,
    rotation: np.ndarray | None = None,
    scale: np.ndarray | None = None,
    trends: tuple[np.ndarray, np.ndarray] | None = None,
    second: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Direct sampling with two pyramid levels, from `geone`. Its licence is for academic use.

    `known` is a grid of hard data, with NaN elsewhere, and `rotation` and `scale` are maps.
    `trends` are over the exemplar and the grid. `second` is another exemplar and its weight's map.
    """
    import geone

    interface = geone.deesseinterface
    options = _settings((True, True, len(shape) == 3), _FACIES + _CONTINUOUS * bool(trends))
    options |= {"TI": _image(exemplar), "varname": "code", "distanceType": "categorical"}
    volume = (-1, *shape[-2:])
    if known is not None:
        cells = np.argwhere(~np.isnan(known.reshape(volume)))
        columns = np.vstack([cells.T[::-1] + 0.5, known.reshape(volume)[*cells.T]])
        names = ["X", "Y", "Z", "code"]
        options["dataPointSet"] = geone.img.PointSet(len(cells), 4, columns, varname=names)
    if rotation is not None or scale is not None:  # With pyramids, turned channels break up.
        del options["pyramidGeneralParameters"], options["pyramidParameters"]
    if rotation is not None:
        options |= {"rotationUsage": 1, "rotationAzimuthLocal": True, "rotationAzimuth": rotation}
    if scale is not None:
        options["homothetyUsage"] = 1
        for axis in "XY":
            options |= {f"homothety{axis}Local": True, f"homothety{axis}Ratio": scale}
    if trends:
        given = _image(trends[1], names=["trend"])
        options |= {"TI": _image(exemplar, trends[0]), "dataImage": given}
        options |= {"nneighboringNode": [24, 1], "distanceThreshold": [0.02, 0.05]}
        options |= {"varname": ["code", "trend"], "distanceType": ["categorical", "continuous"]}
    if second:
        weights = np.array([1 - second[1], second[1]]).reshape(2, *volume)
        options |= {"TI": [options["TI"], _image(second[0])], "pdfTI": weights}
        options["maxScanFraction"] = [options["maxScanFraction"]] * 2
    task = interface.DeesseInput(**_sides(shape), **options, seed=seed + 1, nrealization=n)
    return _run(interface.deesseRun, task, shape)


def deesse_continuous(exemplar: np.ndarray, n: int, shape: Shape, seed: int) -> np.ndarray:
    """The same for continuous variables. Several are along the last axis."""
    from geone import deesseinterface as interface

    variables = np.moveaxis(exemplar.reshape(*exemplar.shape[: len(shape)], -1), -1, 0)
    names = [f"v{i}" for i in range(len(variables))]
    kinds = _CONTINUOUS * len(variables)
    layers = len(shape) == 3 and min(len(exemplar), shape[0]) >= _POOLED_LAYERS
    options = _settings((True, True, layers), kinds)
    options |= {"TI": _image(*variables, names=names), "varname": names, "distanceType": kinds}
    task = interface.DeesseInput(**_sides(shape), **options, seed=seed + 1, nrealization=n)
    return _run(interface.deesseRun, task, shape, len(variables))


def deesse_x(sections: dict[int, np.ndarray], n: int, shape: Shape, seed: int) -> np.ndarray:
    """The same in turns on slices, from the sections across each array axis."""
    from geone import deesseinterface as interface

    names = [("xy", "xz", "yz")[normal] for normal in sections]
    parts = [
        interface.DeesseXInputSection(
            **_sides(shape),
            sectionType=name,
            TI=_image(np.expand_dims(values, normal)),
            distanceType="categorical",
            **_settings([axis in name for axis in "xyz"]),
        )
        for name, (normal, values) in zip(names, sections.items(), strict=True)
    ]
    task = interface.DeesseXInput(
        **_sides(shape),
        nv=1,
        varname="code",
        distanceType="categorical",
        sectionPath_parameters=interface.DeesseXInputSectionPath("_".join(["section", *names])),
        section_parameters=parts,
        seed=seed + 1,
        nrealization=n,
    )
    return _run(interface.deesseXRun, task, shape)


def snesim(exemplar: np.ndarray, n: int, shape: Shape, seed: int) -> np.ndarray:
    """MPSlib's SNESIM with a search tree, from `scikit-mps`, in one process."""
    vars(np).setdefault("NaN", np.nan)  # Its wrapper still uses this name, which NumPy 2 dropped.
    import mpslib

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        task = mpslib.mpslib(
            method="mps_snesim_tree",
            n_real=n,
            rseed=seed + 1,
            simulation_grid_size=np.array((*shape[::-1], 1)[:3]),
            template_size=np.array([9, 9, 1 if len(shape) == 2 else 5]),
            n_cond=36,
            n_multiple_grids=4,
        )
        task.ti = exemplar.reshape(-1, *exemplar.shape[-2:]).T
        task.run()
        return np.array([np.reshape(grid.T, shape) for grid in task.sim])
