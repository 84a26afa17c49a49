"""A realization reaches the real simulator, and what comes back is checked."""

import re
import shutil
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import geomm
from geomm import GeommError
from geomm.field.target import FieldPlace, Target
from geomm.matching.simulators import opm, process
from geomm.matching.simulators.modflow import Modflow
from geomm.matching.simulators.table import Observed
from geomm.reek.deck import FLUIDS

needs_flow = pytest.mark.skipif(not shutil.which("flow"), reason="OPM Flow is not installed")
needs_mf6 = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed")
# In the deck's order, of 5×4×2 cells.
OWN = np.random.default_rng(0).integers(20, 200, (2, 4, 5))
DECK = """\
RUNSPEC
DIMENS
5 4 2 /
OIL
WATER
UNIFOUT
START
1 JAN 2030 /
WELLDIMS
2 2 1 2 /
GRID ======
DX
40*50 /
DY
40*50 /
DZ
40*5 /
TOPS
20*2000 /
PORO
40*0.2 /
{grid}
{fluids}
SOLUTION
EQUIL
2005 200 3000 0 /
SUMMARY
RPTONLY
WOPR
/
FOPT
SCHEDULE
WELSPECS
I G 1 1 1* WATER /
PRODUCER_1 G 5 4 1* OIL /
/
COMPDAT
I 2* 1 1 OPEN 2* 0.2 /
'PROD*' 2* 2 2 OPEN 1* {factor} 0.2 /
/
WCONINJE
I WATER OPEN BHP 2* 230 /
/
WCONPROD
PRODUCER_1 OPEN BHP 5* 170 /
/
TSTEP
2*10 /
WELOPEN
PRODUCER_1 SHUT /
/
DATES
31 'JAN' 2030 /
/
INCLUDE
end.inc /
TSTEP
3650 /
"""


def array(name, values):
    return f"{name}\n{' '.join(map(str, np.ravel(values)))} /\n"


COPIES = "COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n"
GRIDS = {
    "copies": array("PERMX", OWN) + "NTG  net to gross\n40*0.5 /\n" + COPIES,
    "own arrays": array("PERMX", OWN) + array("PERMY", 2 * OWN) + array("PERMZ", OWN / 20),
    "own layers": array("PERMX", OWN)
    + "EQUALS\nPERMY 30 /\nPERMZ 2 4* 1 1 /\nPERMZ 9 4* 2 2 /\n/\n",
    "within a box": f"BOX\n1 5 1 4 1 1 /\n{array('PERMX', OWN[0])}COPY\nPERMX PERMZ /\n/\n"
    f"MULTIPLY\nPERMZ 0.01 /\n/\nBOX\n1 5 1 4 2 2 /\n{array('PERMX', OWN[1])}"
    "COPY\nPERMX PERMZ /\n/\nENDBOX\nCOPY\nPERMX PERMY /\n/\n",
}


@pytest.fixture
def template(file):
    def read(grid, rows="name,time,value,error\nWOPR:PRODUCER_1,20,1,1\nFOPT,30,1,1", factor="1*"):
        file("END\n", "end.inc")
        path = file(DECK.format(grid=grid, fluids=FLUIDS, factor=factor), opm.CASE)
        observed = Observed.read(file(rows, "observed.csv"))
        return opm.Deck.read(path, ["PERMX"], observed, Target.plain((2, 4, 5)), None)

    return read


@needs_flow
@pytest.mark.parametrize(("grid", "factor"), [*((name, "1*") for name in GRIDS), ("copies", 0.4)])
def test_a_decks_own_permeability_gives_its_own_results_and_another_gives_others(
    template, tmp_path, grid, factor
):
    simulate = template(GRIDS[grid], factor=factor)
    opm.run(tmp_path, None)
    series = opm.read_summary(tmp_path)
    (rate,) = (each.at(20) for name, each in series.items() if name.startswith("WOPR:P"))
    own = simulate(None, {"PERMX": OWN[::-1]})
    np.testing.assert_allclose(own, [rate, series["FOPT"].at(30)], rtol=1e-4)
    # By Darcy's law, twice the permeability everywhere does the same in half the time.
    earlier = template(GRIDS[grid], "name,time,value,error\nFOPT,10,1,1", factor)
    assert earlier(None, {"PERMX": 2 * OWN[::-1]}) == pytest.approx(own[1], rel=0.02)


@needs_flow
def test_rates_hold_backwards_totals_start_at_zero_and_units_are_met(template):
    rows = [
        "FOPR,21,1,1,",
        "FOPR,0.5,1,1,",
        "FOPT,0.5,1,1,",
        "FOPR,0.5,1,1,stb/d",
        "FPR,,1,1,",
        "FPR,30,1,1,MPa",
    ]
    simulate = template(GRIDS["copies"], "\n".join(["name,time,value,error,unit", *rows]))
    shut, rate, total, barrels, bar, megapascal = simulate(None, {"PERMX": OWN})
    assert shut == 0 and total == pytest.approx(rate / 2, rel=1e-4) and rate > 10
    assert (barrels, megapascal) == pytest.approx((rate * 6.28981, bar / 10), rel=1e-5)
    assert b"3650" not in simulate.text({"PERMX": OWN})


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("EQUALS\nPERMX 500 1 2 /\n/", "its EQUALS sets PERMX again"),
        ("EDIT\nTRANX\n40*3 /", "it sets TRANX itself"),
        ("EDIT\nEQUALS\nTRANZ 3 /\n/", "it sets TRANZ itself"),
        ("PERMZ\n40*1 /\nMULTIREG\nPERMZ 2 1 /\n/", "MULTIREG on PERMZ"),
    ],
)
def test_what_would_override_a_realization_is_refused(template, more, message):
    with pytest.raises(GeommError, match=message):
        template(GRIDS["copies"] + more)


def test_observations_keep_their_marks_units_and_dates(template, file):
    text = "Name,Time (h),Value [bar],Error (%),Easting (ft),Northing (ft)\n"
    text += "a,48,200,1,10,0\nb,24,-999.25,1,,"
    observed = Observed.read(file(text, "a.csv")).on_grid("m")
    assert observed.rows[0][:4] == ("a", 48, 200, 2) and np.isnan(observed.rows[1].value)
    assert observed.rows[0].place[0] == 3.048 and observed.times(None, 5, "days") == (2, 1)
    dated = Observed.read(
        file("name,date,value,error\na,01/02/2031,1,1\nb,15/02/2031,1,1", "b.csv")
    )
    assert dated.rows[0].time.month == 2
    with pytest.raises(GeommError, match="ends at 30. If that is Excel's number"):
        template(GRIDS["copies"], "name,time,value,error\nFOPR,47500,1,1")


def aquifer(folder, k=1.0, wet=25.0, steps=500, **options):
    """Two layers of 3×6 cells. Its model and its time series are in folders of their own."""
    flopy = pytest.importorskip("flopy")
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0, continue_=True)
    flopy.mf6.ModflowTdis(simulation, time_units="days")
    flopy.mf6.ModflowIms(
        simulation,
        outer_dvclose=1e-9,
        inner_dvclose=1e-10,
        inner_maximum=steps,
        outer_maximum=steps,
    )
    model = flopy.mf6.ModflowGwf(simulation, modelname="a", model_rel_path="flow")
    flopy.mf6.ModflowGwfdis(
        model, nlay=2, nrow=3, ncol=6, delr=10, delc=10, top=20, botm=[10, 0], length_units="meters"
    )
    flopy.mf6.ModflowGwfnpf(model, k=k, **options)
    flopy.mf6.ModflowGwfic(model, strt=wet)
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[((1, 0, 0), wet)])
    wells = flopy.mf6.ModflowGwfwel(model, stress_period_data=[((1, 2, 5), "rate")])
    series = {"time_series_namerecord": "rate", "interpolation_methodrecord": "linear"}
    wells.ts.initialize(filename="rate.ts", timeseries=[(0, -2), (1, -2)], **series)
    flopy.mf6.ModflowGwfoc(model, head_filerecord="a.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    (folder / "series").mkdir()
    (folder / "flow" / "rate.ts").rename(folder / "series" / "rate.ts")
    text = (folder / "flow" / "a.wel").read_text()
    (folder / "flow" / "a.wel").write_text(re.sub(r"\S*rate.ts", "series/rate.ts", text))
    (folder / "heads.csv").write_text("name,x,y,z,value,error\nh,45,5,15,1,1")
    field = geomm.read_field(folder)
    target = Target(field.shape, FieldPlace.on(field, 3))
    return Modflow.read(folder, None, ["K"], Observed.read(folder / "heads.csv"), target, None)


@needs_mf6
@pytest.mark.parametrize(
    "options", [{"k22": 0.3, "k33": [0.01, 0.05]}, {"k33": 0.1, "k33overk": True}]
)
def test_a_models_own_conductivity_gives_its_own_heads_and_another_gives_others(tmp_path, options):
    simulate = aquifer(tmp_path, k := OWN.reshape(2, -1)[:, :18].reshape(2, 3, 6) / 100, **options)
    subprocess.run(["mf6"], cwd=tmp_path, check=True, capture_output=True)
    with pytest.importorskip("flopy").utils.HeadFile(next(tmp_path.rglob("a.hds"))) as heads:
        drawdown = 25 - heads.get_data()[0, 2, 4]
    assert 25 - simulate(None, {"K": k[::-1, ::-1]}) == pytest.approx(drawdown, rel=1e-5)
    assert 25 - simulate(None, {"K": 4 * k[::-1, ::-1]}) == pytest.approx(drawdown / 4, rel=1e-5)


@needs_mf6
@pytest.mark.parametrize(
    ("options", "message"), [({"wet": 9.0, "icelltype": 1}, "h is dry"), ({"steps": 1}, "status")]
)
def test_a_dry_cell_or_no_convergence_is_a_failed_run(tmp_path, options, message):
    with pytest.raises(GeommError, match=message):
        aquifer(tmp_path, **options)(None, {"K": np.ones((2, 3, 6))})


def test_a_timeout_ends_all_that_the_program_started(tmp_path):
    start = "import subprocess as s, sys; print(s.Popen([sys.executable, '-uc', %r]).pid)"
    child = start % "import time; time.sleep(60)"
    script = f"import subprocess as s, sys; s.run([sys.executable, '-c', {child!r}]); {child}"
    with pytest.raises(GeommError, match="was stopped after 2 s"):
        process.run([sys.executable, "-uc", f"{script}; import time; time.sleep(60)"], tmp_path, 2)
    time.sleep(0.2)
    started = list(map(int, (tmp_path / "geomm_output.log").read_text().split()))
    left = [psutil.Process(pid).status() for pid in started if psutil.pid_exists(pid)]
    assert len(started) == 2 and set(left) <= {psutil.STATUS_ZOMBIE}
