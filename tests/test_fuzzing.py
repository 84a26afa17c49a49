"""Any bytes give a result or a GeommError, in little memory. GEOMM_FUZZ sets the rounds."""

import os
import re
import tracemalloc

import numpy as np
import pytest
from test_reading import BODY, CLEAN, GEONE
from test_wells import RMS

import geomm

ROUNDS = int(os.environ.get("GEOMM_FUZZ", 150))
PILLARS = "".join(f"{x} {y} 0 {x} {y} 1\n" for y in range(3) for x in range(3))
SAMPLES = {
    "a.gslib": CLEAN,
    "b.gslib": "t\n1 4 3 2 .5 .5 .5 1 1 1\nv\n" + BODY,
    "c.gslib": "4 3 2 1 1 1 0 0 0 angle=3.5 crs=EPSG:1\n1\nv\n" + BODY,
    "a.txt": GEONE.format("+Z-X+Y") + BODY,
    "a.asc": "ncols 4\nnrows 6\nxllcenter 1\nyllcorner 2\ncellsize 3\nnodata_value 4\n" + BODY,
    "a.grdecl": f"MAPAXES\n0 1 0 0 1 0 /\nSPECGRID\n2 2 1 /\nCOORD\n{PILLARS}/\n"
    "ZCORN\n16*0 16*1 /\nACTNUM\n3*1 0 /\nPORO\n1 2 2*3 /\n",
    "a.csv": "title\n1;2,5;3\n4;;6\n7;8;9\n",
    "b.csv": "x,y,z,v\n" + "".join(f"{i % 2},{i // 2 % 2},{i // 4},{i}\n" for i in range(8)),
    "c.csv": 'well,x,y,z,from,to,facies\n,m,m,m,m,m,\n"A",1,2,3,4,5,1\nB,1,2,3,5,6,0\nSum,1\n',
    "a.dat": "2\n4\nX\nY\ndepth\nv\n1 2 3 4\n5 6 7 8\n",
    "a.w": RMS,
    "d.csv": "hole,x,y,kb (ft),md (m),inc,azi,facies\nA,1,2,3,10,0,0,1\nA,1,2,3,50,30,45,0\n",
    "e.csv": "hole,x,y,z,dip,azimuth,top,rock\nA,1,2,3,-60,90,0,1\nA,1,2,3,-50,80,9,0\n",
    "f.csv": "well,x,y,md,tvdss,thickness,v\nA,1,2,5,-3,2,1\nA,2,2,7,-5,1,0\n#A2,4,4,1,-1,1,1\n",
    "g.csv": "y,10,20,30\n5,1,0,1\n7,0,1,1\n",
    "b.grdecl": "GRIDUNIT\nFEET /\n"
    "DIMENS\n2 2 1 /\nDX\n4*5 /\nDYV\n2 2 /\nDZ\n4*1 /\nTOPS\n4*9 /\n",
}
WORDS = [
    *("", "0", "-1", "1e308", "-1e999", "nan", "99999999", "9" * 5000, "1e-320", "0.5", "²", "٣"),
    *('"', ",", ";", "\n", "\t", "*", "/", "#", "--", "\0", "x", "grid", "DIMENS\n", "1,234"),
]


def damaged(text, rng):
    parts = re.split(r"([\s,;*=]+)", text)
    for place in rng.integers(len(parts), size=rng.integers(1, 4)):
        parts[place] = [rng.choice(WORDS), parts[place] * 2, rng.choice(parts)][rng.integers(3)]
    return "".join(parts[: rng.integers(len(parts))] if rng.random() < 0.1 else parts)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_damaged_text(file, name):
    rng, outcomes = np.random.default_rng(list(name.encode())), set()
    tracemalloc.start()
    try:
        for _ in range(ROUNDS):
            text = damaged(SAMPLES[name], rng).encode()
            for place in rng.integers(len(text) + 1, size=rng.integers(3) * (rng.random() < 0.3)):
                text = text[:place] + rng.bytes(rng.integers(1, 5)) + text[place + 1 :]
            path = file(text, name)
            for read in (geomm.read_grid, geomm.read_points):
                try:
                    outcomes.add(bool(read(path).values.size))
                except geomm.GeommError:
                    outcomes.add("refused")
                except Exception as error:
                    pytest.fail(f"{read.__name__} raised {error!r} on {text[:600]!r}")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert outcomes == {True, "refused"} and peak < 2**26
