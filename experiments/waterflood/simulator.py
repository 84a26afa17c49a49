"""Facies in, well rates out: one run of OPM Flow in a folder of its own."""

from pathlib import Path

import numpy as np

from experiments.simulators import opm, process
from experiments.simulators.fluids import FLUIDS

# The poorest and the best rock, in mD and as a share. Other facies lie between.
PERMEABILITY, POROSITY = (30.0, 600.0), (0.15, 0.25)
DAYS = 45
# Each well's x and y as shares of the grid: a line of injectors between two of producers.
INJECTORS = {"I1": (0.5, 0.17), "I2": (0.5, 0.5), "I3": (0.5, 0.83)}
PRODUCERS = {"P1": (0.1, 0.3), "P2": (0.1, 0.7), "P3": (0.9, 0.3), "P4": (0.9, 0.7)}
# Water injected, oil produced and water produced, in m³ a day.
SERIES = (
    *(("WWIR", well) for well in INJECTORS),
    *((rate, well) for rate in ("WOPR", "WWPR") for well in PRODUCERS),
)
_FIELD_METRES, _TIMEOUT = 500, 1800
_DECK = """\
RUNSPEC
DIMENS
{nx} {ny} 1 /
OIL
WATER
METRIC
START
1 JAN 2030 /
WELLDIMS
7 1 1 7 /
UNIFOUT
GRID
DXV
{nx}*{side} /
DYV
{ny}*{side} /
DZ
{cells}*10 /
TOPS
{cells}*2000 /
INCLUDE
PERMX.GRDECL /
INCLUDE
PORO.GRDECL /
COPY
PERMX PERMY /
PERMX PERMZ /
/
{fluids}
SOLUTION
EQUIL
2005 200 3000 0 /
SUMMARY
WWIR
/
WOPR
/
WWPR
/
SCHEDULE
WELSPECS
{wells}
/
COMPDAT
'*' 2* 1 1 OPEN 2* 0.2 /
/
WCONINJE
'I*' WATER OPEN BHP 2* 230 /
/
WCONPROD
'P*' OPEN BHP 5* 170 /
/
TSTEP
{steps}*{days} /
END
"""


def well_cells(shape: tuple[int, ...]) -> dict[str, tuple[int, int]]:
    """Each well's y and x, from 0."""
    wells = INJECTORS | PRODUCERS
    return {name: (int(y * shape[0]), int(x * shape[1])) for name, (x, y) in wells.items()}


def _write_case(folder: Path, quality: np.ndarray, steps: int) -> None:
    wells = "\n".join(
        f"{name} G {x + 1} {y + 1} 1* {'WATER' if name in INJECTORS else 'OIL'} /"
        for name, (y, x) in well_cells(quality.shape).items()
    )
    sizes = {"ny": quality.shape[0], "nx": quality.shape[1], "cells": quality.size}
    side = _FIELD_METRES / max(quality.shape)
    deck = _DECK.format(**sizes, side=side, wells=wells, steps=steps, days=DAYS, fluids=FLUIDS)
    (folder / "CASE.DATA").write_text(deck)
    properties = {
        "PERMX": np.exp(np.interp(quality, (0, 1), np.log(PERMEABILITY))),
        "PORO": np.interp(quality, (0, 1), POROSITY),
    }
    for keyword, values in properties.items():
        rows = "\n".join(f"{value:.5g}" for value in values.ravel())
        (folder / f"{keyword}.GRDECL").write_text(f"{keyword}\n{rows}\n/\n")


def rates(steps: int, quality: np.ndarray) -> np.ndarray:
    """(steps, series) rates, for a (y, x) grid from 0 for the poorest rock to 1 for the best."""
    with process.scratch({}) as folder:
        _write_case(folder, quality, steps)
        opm.run(folder, _TIMEOUT, "--initial-time-step-in-days=15")
        return opm.after_each(folder, [":".join(each) for each in SERIES], DAYS, steps)
