"""A waterflood of a field's realizations in OPM Flow. The fluids are made up."""

from pathlib import Path

import numpy as np

from geomm.field.target import FieldPlace, Target
from geomm.field.wells import well_cells
from geomm.io.fields.geometry import Field, write_geometry
from geomm.io.files import atomic_write
from geomm.io.points import Points
from geomm.matching.simulators import opm

FLUIDS = """\
PROPS
SWOF
0.2 0 0.9 0
0.35 0.04 0.5 0
0.5 0.15 0.22 0
0.65 0.34 0.06 0
0.8 0.6 0 0
1 1 0 0 /
PVTW
200 1 4e-5 0.5 0 /
PVDO
100 1.01 2
300 0.99 2 /
DENSITY
850 1000 1 /
ROCK
200 4e-5 /"""


DAYS = 365
SERIES = {"FOPR": "oil, in m³ a day", "FWCT": "water cut"}
_DECK = """\
RUNSPEC
DIMENS
{nx} {ny} {nz} /
OIL
WATER
METRIC
START
1 JAN 2030 /
WELLDIMS
{count} {cells} 1 {count} /
UNIFOUT
GRID
INCLUDE
'../grid.grdecl' /
INCLUDE
'properties.grdecl' /
{fluids}
SOLUTION
EQUIL
1700 200 1700 0 /
SUMMARY
{series}
SCHEDULE
WELSPECS
{heads}
/
COMPDAT
{completions}
/
WCONINJE
'W*' WATER OPEN RATE 4000 1* 300 /
/
WCONPROD
'O*' OPEN LRAT 3* 2400 1* 120 /
/
TSTEP
{steps}*{days} /
END
"""


def prepare(folder: Path, field: Field, wells: Points, steps: int, days: int = DAYS) -> str:
    """Write the grid, and give the deck. A well is open in every cell that it crosses."""
    with atomic_write(folder / "grid.grdecl") as file:
        write_geometry(file, field, "grdecl")
    nz, ny, nx = field.shape
    heads = []
    completions = []
    target = Target(field.shape, FieldPlace.on(field, 3))
    for name in sorted(set(wells.wells)):
        for z, y, x in well_cells([name], wells, target)[::-1]:
            i = x + 1
            j = ny - y if field.southward else y + 1
            k = nz - z
            completions.append(f"{name} {i} {j} {k} {k} OPEN 2* 0.2 /")
        heads.append(f"{name} G {i} {j} 1* {'WATER' if name[0] == 'W' else 'OIL'} /")
    lists = {"heads": heads, "completions": completions, "series": SERIES}
    sizes = {"nx": nx, "ny": ny, "nz": nz, "count": len(heads), "cells": len(completions)}
    texts = {name: "\n".join(lines) for name, lines in lists.items()}
    return _DECK.format(**sizes, **texts, fluids=FLUIDS, steps=steps, days=days)


def simulate(folder: Path, deck: str, properties: Path, years: int) -> np.ndarray:
    """(years, series) for one realization's file."""
    for name, content in (
        ("CASE.DATA", deck.encode()),
        ("properties.grdecl", properties.read_bytes()),
    ):
        with atomic_write(folder / name) as file:
            file.write(content)
    opm.run(folder, None)
    return opm.after_each(folder, list(SERIES), DAYS, years)
