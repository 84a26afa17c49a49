"""The command that matches without Python: on OPM Flow, MODFLOW 6, any program, and Dask."""

import csv
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from support import BLOBS, ROOT, contents

import geomm
from experiments import match, sample
from geomm import GeommError
from geomm.field.target import Target
from geomm.matching.simulators import opm
from geomm.matching.simulators.opm import Deck
from geomm.matching.simulators.table import Observed
from geomm.reek.deck import FLUIDS

DECK = """\
RUNSPEC
TITLE
GRID
DIMENS
 12 10 1 /
OIL
WATER
START
 1 JAN 2030 /
WELLDIMS
 2 1 1 2 /
PATHS
 'INC' '../include' /
/
GRID
DXV
 12*40 /
DYV
 10*40 /
DZ
 120*10 /
TOPS
 120*2000 /
include -- The user's own first guess.
 '$INC/perm x.inc' /
EQUALS
 PORO 0.2 /
/
COPY
 PERMX PERMY /
 PERMX PERMZ /
/
{fluids}
SOLUTION
EQUIL
 2005 200 3000 0 /
SCHEDULE
WELSPECS
 'I' G 2 2 1* WATER /
 P G 11 8 1* OIL /
/
COMPDAT
 '*' 2* 1 1 OPEN 2* 0.2 /
/
WCONINJE
 I WATER OPEN BHP 2* 230 /
/
WCONPROD
 P OPEN BHP 5* 170 /
/
TSTEP
 3*30 /
END
""".replace("{fluids}", FLUIDS)
PROGRAM = """\
import sys, numpy as np
grid = np.load(sys.argv[1])
if grid[0, :4].std() and grid[-1, :4].std():
    sys.exit(print("no convergence"))
halves = {"west": grid[:, :16].mean(), "east $(x)": grid[:, 16:].mean()}
open(sys.argv[2], "w").write("name,value\\n" + "".join(f"{k},{v}\\n" for k, v in halves.items()))
"""


def table(file):
    return list(csv.DictReader(file.read_text().splitlines()))


@pytest.fixture
def deck(tmp_path):
    for name, text in (("model/A $(b).DATA", DECK), ("include/perm x.inc", "PERMX\n120*50 /\n")):
        (tmp_path / "user" / name).parent.mkdir(parents=True)
        (tmp_path / "user" / name).write_text(text)
    return tmp_path / "user" / "model" / "A $(b).DATA"


@pytest.fixture
def observed(file):
    text = "History\nname,time,value,error\nWOPR:P,31 JAN 2030,60,3\nFWIR,60,60,3\n"
    return file(text + '"BPR:3,9,1",60,205,2\nWOPR:P,2030-04-01,,\n', "observed.csv")


def test_properties_take_the_place_of_the_users(deck, observed):
    names, target = ["PERMX", "PORO"], Target.plain((10, 12))
    template = Deck.read(deck, names, Observed.read(observed), target, None)
    words = template.text(dict.fromkeys(names, np.arange(120).reshape(10, 12))).decode().split()
    assert "120*50" not in words and words.count("UNIFOUT") == 1 and "include" not in words
    order = ["TOPS", "PERMX", "EQUALS", "COPY", "119", "PROPS", "SUMMARY", "BPR", "SCHEDULE"]
    places = [words.index(word, words.index("COPY") * (word == "119")) for word in order]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("12 10 1 /", "12 11 1 /", "it has 12x11x1 cells, and the grid 12x10x1"),
        ("perm x", "gone", "gone.inc, which is no file"),
        ("SOLUTION", "SOLUTION\nRESTART\nA 1 /", "Use a `command`"),
        (" P G 11", " Q G 11", "no well for WOPR:P"),
        ("'$INC/perm x.inc'", "'A $(b).DATA'", "includes itself"),
    ],
)
def test_a_deck_that_cannot_run_is_refused(deck, observed, old, new, message):
    deck.write_text(DECK.replace(old, new))
    with pytest.raises(GeommError, match=message):
        Deck.read(deck, ["PERMX"], Observed.read(observed), Target.plain((10, 12)), None)


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("name,value\na,1", [], "no column error"),
        ("name,value,error\na,1,", [], "line 2: a value needs an error"),
        ("name,time,value,error\na,May,1,1", [], "no date"),
        ("name,date,value,error\na,47863,1,1", [], "is no date"),
        ("name,value,error\nBPR:1,2,3,200,2", [], "too many cells"),
        ("name,value,error\na,,1", [], "no row has a value"),
        ("name,value,error\na,1,1\nb,4,1\nAverage,2.5,1", [], "line 4 (Average) sums up"),
        ("name,value,error\na,1,1", [], "one of deck"),
        ("name,value,error\na,1,1", ["--command=python"], "needs {grid} and {table}"),
        ("name,value,error\na,1,1", ["--command=absent {grid} {table}"], "no program absent"),
        ("name,value,error\na,1,1", ["--deck=a"], "needs properties"),
        ("name,value,error\nWOPR:a'/,1,1", ["--deck=a", "--properties=PERMX=1,2"], "no series"),
        ("name,value,error\na,1,1", ["--deck=a", "--factors=K=2"], "no property starts with K"),
    ],
)
def test_faults_are_named(file, tmp_path, capsys, rows, flags, message):
    flags = [*flags, f"--run={BLOBS}", f"--observations={file(rows, 'a.csv')}"]
    assert match.main([*flags, f"--out={tmp_path / 'out'}"]) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("flow"), reason="OPM Flow is not installed")
def test_a_deck_is_matched_and_its_result_runs_to_the_same_rates(deck, observed, tmp_path):
    before, out = contents(tmp_path / "user"), tmp_path / "out"
    flags = [f"--run={BLOBS}", "--size=12x10", f"--deck={deck}", f"--observations={observed}"]
    flags += ["--properties=PERMX=20,400", "--factors=PERM.5=2", "--members=2", "--budget=28"]
    study = geomm.Study.of_run(BLOBS, size="12x10", deck=deck, observations=observed, members=2)
    study.replace(properties={"PERMX": [20, 400]}, factors="PERM.5=2", budget=28).match(out)
    assert match.main([*flags, f"--out={out}"]) == 0  # It is the same match, and runs nothing.
    assert contents(tmp_path / "user") == before and (out / "forecasts.png").exists()
    written = (out / "ensemble" / "grdecl" / "realization_0001.grdecl").read_text()
    (tmp_path / "user/include/perm x.inc").write_text(written[written.index("\nPERMX") :])
    own = DECK.replace("SCHEDULE", "SUMMARY\nWOPR\n/\nBPR\n3 9 1 /\n/\nSCHEDULE")
    (deck.parent / opm.CASE).write_text(own.replace("OIL\nWATER", "OIL\nWATER\nUNIFOUT"))
    opm.run(deck.parent, None)
    rates, rows = (
        opm.after_each(deck.parent, ["WOPR:P", "BPR:3,9,1"], 30, 3),
        table(out / "forecasts.csv"),
    )
    found = [float(rows[i]["1"]) for i in (0, 2, 3)]
    np.testing.assert_allclose(found, [rates[0, 0], rates[1, 1], rates[2, 0]], rtol=1e-4)
    # Two members that are far off on either side have a good median.
    names = ("value", "error", "prior_P90", "prior_P10", "P90", "P10")
    value, error, *ends = np.array([[float(row[name]) for row in rows[:3]] for name in names])
    prior, matched = np.square((ends - value) / error).reshape(2, -1).mean(axis=1)
    assert matched < prior


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 is not installed")
def test_a_modflow_model_is_matched_and_left_as_it_was(file, tmp_path):
    flopy, user = pytest.importorskip("flopy"), tmp_path / "user"
    (user / "results").mkdir(parents=True)
    simulation = flopy.mf6.MFSimulation(sim_ws=user / "model", exe_name="mf6", verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-8, inner_dvclose=1e-9, inner_maximum=500)
    model = flopy.mf6.ModflowGwf(simulation, modelname="aquifer")
    flopy.mf6.ModflowGwfdis(model, nrow=20, ncol=24, delr=10, delc=10, top=10, xorigin=500)
    flopy.mf6.ModflowGwfnpf(model, k={"filename": "../k.txt", "data": np.ones((1, 20, 24))})
    flopy.mf6.ModflowGwfic(model, strt=60, filename="../start.ic")
    sides = [((0, r, c), h, n) for r in range(20) for c, h, n in ((0, 61, "in"), (23, 60, "out"))]
    flows = {str(user / "results" / "flows.csv"): [("inflow", "CHD", "in")]}
    flopy.mf6.ModflowGwfchd(model, stress_period_data=sides, boundnames=True, observations=flows)
    flopy.mf6.ModflowGwfoc(model, head_filerecord="../a.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    rows = "name,x,y,value,error\nh1,565,45,60.55,.02\nh2,675,155,60.2,.02\ninflow,,,25,2\n"
    flags = [
        f"--run={BLOBS}",
        f"--modflow={user / 'model'}",
        f"--observations={file(rows, 'a.csv')}",
    ]
    before, flags = contents(user), [*flags, "--properties=K=0.5,20", "--members=2", "--budget=80"]
    assert match.main([*flags, f"--out={tmp_path / 'out'}"]) == 0
    assert contents(user) == before
    heads = table(tmp_path / "out" / "forecasts.csv")[:2]
    before, after = (
        sum(abs(float(r[k]) - float(r["value"])) for r in heads) for k in ("prior_P50", "P50")
    )
    assert after < before
    shutil.copy(tmp_path / "out/ensemble/modflow/realization_0001/K.txt", user / "k.txt")
    subprocess.run(["mf6"], cwd=user / "model", check=True, capture_output=True)
    with flopy.utils.HeadFile(user / "a.hds") as heads:
        wanted = [
            *heads.get_data()[0, [15, 4], [6, 17]],
            float(table(user / "results/flows.csv")[0]["INFLOW"]),
        ]
    np.testing.assert_allclose(
        [float(r["1"]) for r in table(tmp_path / "out/forecasts.csv")], wanted, 1e-5
    )


@pytest.fixture
def program(file):
    rows = file("name,value,error\nwest,4.1,0.1\neast $(x),2.9,0.1\n", "observed.csv")
    command = f"--command='{sys.executable}' '{file(PROGRAM, 'my model.py')}' {{grid}} {{table}}"
    return [f"--run={BLOBS}", f"--observations={rows}", command, "--members=4", "--budget=100"]


@pytest.mark.slow
def test_any_program_is_matched_with_logs_of_its_failures(program, tmp_path, capsys):
    assert match.main([*program, f"--out={tmp_path / 'out'}"]) == 0
    grids, rows = np.load(tmp_path / "out/realizations.npy"), table(tmp_path / "out/forecasts.csv")
    assert float(rows[0]["P50"]) == pytest.approx(4.1, abs=0.15)
    assert float(rows[1]["P50"]) == pytest.approx(2.9, abs=0.15)
    assert float(rows[1]["0"]) == pytest.approx(grids[0, :, 16:].mean())
    logs = list((tmp_path / "out" / "failures").iterdir())
    assert logs and all(log.read_text().rstrip().endswith("no convergence") for log in logs)
    assert match.main([*program, f"--out={tmp_path / 'out'}"]) == 0  # It has nothing left to run.
    np.testing.assert_array_equal(np.load(tmp_path / "out/ensemble/realizations.npy"), grids)
    (tmp_path / "my model.py").write_text(PROGRAM.replace("16", "17"))
    assert match.main([*program, f"--out={tmp_path / 'out'}"]) == 1
    assert "holds another run: simulator" in capsys.readouterr().err


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_ensemble(program, tmp_path):
    distributed = pytest.importorskip("distributed")
    assert match.main([*program, f"--out={tmp_path / 'here'}"]) == 0
    (tmp_path / "my model.py").write_text(
        f"import os\nif not os.path.exists(mark := {str(tmp_path / 'killed')!r}):\n"
        f"    open(mark, 'x').close(), os.kill(os.getppid(), 9)\n{PROGRAM}"
    )
    settings = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster:
        flags = [f"--dask={cluster.scheduler_address}", f"--out={tmp_path / 'there'}"]
        assert match.main([*program, *flags]) == 0
    assert (tmp_path / "killed").exists()
    here, there = (np.load(tmp_path / name / "realizations.npy") for name in ("here", "there"))
    np.testing.assert_array_equal(here, there)


@pytest.mark.parametrize(
    "run", [BLOBS, ROOT / "tests" / "stored" / "v1_field"], ids=["default", "fast"]
)
def test_a_numbered_realization_is_that_member_of_the_ensemble(run, tmp_path):
    flags = [f"--run={run}", "--realization=18", "--format=gslib"]
    assert sample.main([*flags, f"--out={tmp_path}"]) == 0
    whole = geomm.sample(geomm.load_model(run), 20)
    np.testing.assert_array_equal(np.load(tmp_path / "realizations.npy"), whole[18:19])
    assert [file.name for file in (tmp_path / "gslib").iterdir()] == ["realization_0018.gslib"]


def test_a_match_says_how_to_install_its_simulator(deck, observed, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", "")
    study = geomm.Study.of_run(BLOBS, size="12x10", deck=deck, observations=observed)
    with pytest.raises(GeommError, match="libopm-simulators-bin"):
        study.replace(properties={"PERMX": [20, 400]}).match(tmp_path / "out")


@pytest.mark.skipif(not shutil.which("flow"), reason="OPM Flow is not installed")
def test_flow_needs_no_folder_that_it_shares_with_other_runs(deck, observed, file, monkeypatch):
    pytest.importorskip("resfo")
    blocked = file("Open MPI can make no folder in a file.")
    monkeypatch.setattr(tempfile, "tempdir", str(blocked.parent))
    monkeypatch.setenv("TMPDIR", str(blocked))
    simulate = Deck.read(deck, ["PERMX"], Observed.read(observed), Target.plain((10, 12)), None)
    poor, good = (simulate(None, {"PERMX": np.full((10, 12), k)})[0] for k in (20, 400))
    assert good > 5 * poor > 0
