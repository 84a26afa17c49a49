"""DeeSse and MPSlib, where the user has installed them, each with one common setting."""

import contextlib
import importlib.util
import io
import os
import tempfile

import numpy as np
import psutil

from geomm.grid import Shape


def installed(module: str) -> bool:
    """Whether a package can be imported."""
    return importlib.util.find_spec(module) is not None


def deesse(
    exemplar: np.ndarray, n: int, shape: Shape, seed: int, known: np.ndarray | None = None
) -> np.ndarray:
    """Direct sampling with two pyramid levels, from `geone`. Its licence is for academic use.

    `known` is a grid of hard data, with NaN elsewhere.
    """
    import geone

    volume = exemplar.reshape(1, -1, *exemplar.shape[-2:]).astype(float)
    image = geone.img.Img(*volume.shape[:0:-1], nv=1, val=volume, varname="code")
    nx, ny, nz = (*shape[::-1], 1)[:3]
    points = None
    if known is not None:
        volume = known.reshape(nz, ny, nx)
        cells = np.argwhere(~np.isnan(volume))
        columns = np.vstack([cells.T[::-1] + 0.5, volume[*cells.T]])
        points = geone.img.PointSet(len(cells), 4, columns, varname=["X", "Y", "Z", "code"])
    interface = geone.deesseinterface
    task = interface.DeesseInput(
        nx=nx,
        ny=ny,
        nz=nz,
        nv=1,
        varname="code",
        TI=image,
        dataPointSet=points,
        distanceType="categorical",
        nneighboringNode=24,
        distanceThreshold=0.02,
        maxScanFraction=0.25,
        npostProcessingPathMax=1,
        pyramidGeneralParameters=interface.PyramidGeneralParameters(
            npyramidLevel=2, kx=[2, 2], ky=[2, 2], kz=[2 * (nz > 1)] * 2
        ),
        pyramidParameters=interface.PyramidParameters(nlevel=2, pyramidType="categorical_auto"),
        seed=seed + 1,
        nrealization=n,
    )
    result = interface.deesseRun(
        task,
        nthreads=len(psutil.Process().cpu_affinity())
        if hasattr(psutil.Process, "cpu_affinity")
        else os.cpu_count(),
        verbose=0,
    )
    return np.array([grid.val.reshape(shape) for grid in result["sim"]])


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
