"""A study as a value: from TOML, flags or Python, and as its run folder keeps it."""

import dataclasses
import json
import re
import shutil

import numpy as np
import pytest
from support import BLOBS, BLOBS_EXEMPLAR, ROOT, blobs, contents

import geomm
from experiments import cli, evaluate, gen, sample
from geomm import GeommError, Grid, Points, Study
from geomm.conditioning.request import Request
from geomm.config import Config
from geomm.runs import saving, values
from geomm.study import keys, records
from geomm.training import fitting
from geomm.training.train import Training

PROJECT = """
exemplar = "ti.npy"
like = "like.gslib"
hard_data = "wells.csv"
mask = "mask.npy"
zones = "zones.npy"
samples = 2
format = "gslib"
out = "runs/first"
rock = { PORO = { mean = [0.1, 0.3], deviation = 0.02, range = 500 } }
[zone.1]
proportions = [0.3, 0.7]
"""
MASK, ZONES = np.tri(32, 32, 20), np.indices((32, 32))[0] // 16


@pytest.fixture(scope="module")
def trained(model, tmp_path_factory):
    """A project on cells of 100. The shared model stands in for the steps of its training."""

    def run_training(design, seed, out, progress, conditions, started):
        spec = dataclasses.replace(design.model.spec, generator=model.spec.generator)
        geomm.save_model(out, stand_in := model.replace(spec=spec))
        saving.save_exemplar(folder / "runs/first", design.brief.exemplar)
        started(folder / "runs/first")
        return stand_in, {}

    folder = tmp_path_factory.mktemp("project")
    for name, array in {"ti": BLOBS_EXEMPLAR, "mask": MASK, "zones": ZONES}.items():
        np.save(folder / f"{name}.npy", array)
    geomm.write_grid(folder / "like.gslib", Grid(MASK, origin=(1000, 0), spacing=100))
    (folder / "wells.csv").write_text("x,y,facies\n1250,350,5\n1950,2050,2\n")
    (folder / "study.toml").write_text(PROJECT)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("geomm.training.train.run_training", run_training)
        assert gen.main([f"--study={folder / 'study.toml'}"]) == 0
    return folder


@pytest.fixture
def project(trained, tmp_path):
    """A copy, which a test may change."""
    return shutil.copytree(trained, tmp_path / "copy, 1")


def sampled(project, *flags):
    out = project / f"more{len(list(project.glob('more*')))}"
    assert sample.main([f"--run={project / 'runs/first'}", *flags, f"--out={out}"]) == 0
    return np.load(out / "realizations.npy")


@pytest.mark.parametrize("again", [False, True], ids=["alone", "like again"])
def test_a_run_gives_the_same_study_again(project, again):
    grids = sampled(project, *[f"--like={project / 'like.gslib'}"] * again)
    assert (grids[:, 3, 2] == 5).all() and (grids[:, 20, 9] == 2).all()
    assert (np.isnan(grids) == (MASK == 0)).all()
    assert (grids[:, 16:] == 5).mean() == pytest.approx(0.7, abs=0.005)
    first, second = (
        project / run / "gslib/realization_0001.gslib" for run in ("runs/first", "more0")
    )
    assert first.read_bytes() == second.read_bytes() and b"PORO" in first.read_bytes()


def test_a_project_that_is_copied_or_moved_reads_its_own_files(project, trained):
    record = (project / "runs/first/study.json").read_text()
    assert str(trained) not in record and json.loads(record)["request"]["mask"] == "../../mask.npy"
    moved = project.rename(project.with_name("moved"))
    assert Study.of_run(moved / "runs/first").mask == str(moved / "mask.npy")


@pytest.mark.parametrize(
    ("fault", "message"), [("edit", "has changed"), ("delete", "is not there")]
)
def test_an_input_that_differs_is_refused_until_it_is_given_again(project, fault, message):
    run, mask = project / "runs/first", project / "mask.npy"
    np.save(mask, np.ones((32, 32))) if fault == "edit" else mask.unlink()
    with pytest.raises(GeommError, match=f"its mask from .*mask.npy, which {message}"):
        Study.of_run(run)
    assert Study.of_run(run, mask=mask).mask == str(mask)
    assert Study.of_run(run, mask=None).mask is None


def test_sampling_needs_no_exemplar_and_the_run_holds_it(project):
    (project / "ti.npy").unlink()
    np.testing.assert_array_equal(
        sampled(project), np.load(project / "runs/first/realizations.npy")
    )
    np.testing.assert_array_equal(
        saving.exemplar_of_run(project / "runs/first").values, BLOBS_EXEMPLAR
    )
    flags = [f"--run={BLOBS}", f"--realizations={project / 'more0/realizations.npy'}"]
    assert evaluate.main([*flags, f"--out={project / 'scores'}"]) == 1  # A saved model has none.


def test_what_is_told_otherwise_wins(project):
    run, file = project / "runs/first", project / "study.toml"
    values = cli.parse(sample.FLAGS, ["--hard_data=none", "--seed=3", "--out=elsewhere"])
    study = cli.study_of_run(values, str(run))
    assert (study.hard_data, study.seed, study.samples, study.out) == (None, 3, 2, str(run))
    file.write_text(PROJECT.replace('hard_data = "wells.csv"', ""))
    assert Study.of_run(None, file).hard_data is None
    (other := project / "other.toml").write_text("samples = 7")
    study = Study.of_run(run, other)
    assert (study.hard_data, study.samples) == (str(project / "wells.csv"), 7)


def test_another_grid_drops_the_layout_and_other_wells_their_order_of_columns(tmp_path):
    np.save(like := tmp_path / "like.npy", MASK)
    stored = Study(like=like, size=20, origin=(1, 2), centred=True, columns="x,y,facies", seed=2)
    records.store(tmp_path, stored)
    assert Study.of_run(tmp_path, like=like).given() == stored.given() | {"out": str(tmp_path)}
    other = Study.of_run(tmp_path, like="b.npy", hard_data="b.csv")
    assert set(other.given()) == {"like", "hard_data", "seed", "out"}
    assert not Study.of_run(tmp_path, origin=(0, 0)).centred


def test_values_in_the_place_of_files_are_stored_whole(tmp_path):
    wells = Points([[3.5, 4.5]], [5], wells=("A",), legends={"facies": {5.0: "sand"}})
    exemplar = geomm.load_exemplar([Grid(blobs()), Grid(blobs((20, 30)), spacing=2)])
    study = Study(exemplar=exemplar, hard_data=wells, mask=MASK, zone={1: {"rotation": 30}})
    records.store(tmp_path, study)
    back = Study.of_run(tmp_path)
    assert (back.exemplar.variables, back.exemplar.parts) == (exemplar.variables, exemplar.parts)
    assert (back.hard_data.wells, back.hard_data.legends) == (wells.wells, wells.legends)
    assert back.zone == study.zone
    np.testing.assert_array_equal(back.mask, MASK)
    np.testing.assert_array_equal(back.exemplar.values, exemplar.values)
    with pytest.raises(GeommError, match="mask cannot be .* cannot store a function"):
        Study(mask=lambda: MASK)


def test_random_values_come_back_from_their_encoding(rng):
    def draw(depth):
        kind = rng.integers(6 if depth else 3)
        if kind < 3:
            return [None, float(rng.normal()), str(rng.choice(["$", "of", "a"]))][kind]
        items = [draw(depth - 1) for _ in range(rng.integers(4))]
        return [items, tuple(items), {draw(0): item for item in items}][kind - 3]

    for value in (draw(4) for _ in range(300)):
        assert values.decoded(json.loads(json.dumps(values.encoded(value, {}))), {}) == value


def test_toml_flags_and_python_give_one_study(file, tmp_path):
    text = 'exemplar = ["a.gslib", "meanders"]\nsize = [30, 20]\nseed = 4\nout = "run"\n'
    text += 'rotation = 30\ntrend = "-z"\nlegend = { sand = 1 }\nproperties = { K = [1, 2] }\n'
    study_file = file(text + '[zone.A]\ncurve = "c.csv"', "study.toml")
    flags = [f"--exemplar={tmp_path / 'a.gslib'},meanders", "--size=30x20", "--seed=5"]
    flags += [f"--out={tmp_path / 'run'}", "--rotation=30", "--trend=-z", "--legend=sand=1"]
    flags += ["--properties=K=1,2", f"--zone=A.curve='{tmp_path / 'c.csv'}'"]
    expected = {
        "exemplar": [str(tmp_path / "a.gslib"), "meanders"],
        "size": "30x20",
        "seed": 5,
        "out": str(tmp_path / "run"),
        "rotation": 30,
        "trend": "-z",
        "legend": {"sand": 1},
        "properties": ["K=1", "2"],
        "zone": {"A": {"curve": str(tmp_path / "c.csv")}},
    }
    for given in (flags, [f"--study={study_file}", "--seed=5"]):
        assert cli.study_to_train(cli.parse(gen.FLAGS, given)).given() == expected
    assert Study(**expected).given() == Study.read(study_file, seed=5).given() == expected


def test_every_setting_and_condition_is_a_key_and_the_library_names_no_flag():
    settings = keys.names_of(keys.LossSettings, keys.GeneratorSettings)
    assert sorted([*settings, "generator"]) == sorted(keys.names_of(Config))  # That one is code.
    assert set(keys.names_of(Request)) <= set(keys.KEYS)
    for source in (ROOT / "geomm").rglob("*.py"):
        assert not set(re.findall(r"--(\w+)", source.read_text())) & set(keys.KEYS), source


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sampels = 3", "A key of a study"),
        ("samples = 'many'", "samples cannot be"),
        ("samples = ", "no TOML"),
        ("zone = 3", "zone cannot be"),
        ("[zone.A]\nrotation = 3", "the grid has none"),
        ("bodies = { width = 3 }", "Bodies go with"),
        ("layers = 3", "two or more horizons"),
        ("net = 'coal'", "no facies coal"),
        ("connected_to = 'A'", "among the hard data"),
        ("properties = 'logs'", "no log of porosity"),
    ],
)
def test_a_fault_in_a_study_stops_it_at_once(file, tmp_path, capsys, text, message):
    np.save(tmp_path / "a.npy", blobs())
    path = file(f"exemplar = 'a.npy'\nout = 'run'\n{text}", "study.toml")
    assert gen.main([f"--study={path}", "--preset=fast"]) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "run").exists()


@pytest.mark.parametrize("verb", ["sample", "match", "cross_validate"])
def test_a_model_is_refused_on_cells_of_another_size(project, verb):
    (table := project / "observed.csv").write_text("name,value,error\na,1,1\n")
    changes = {"spacing": 250, "observations": table, "command": "python {grid} {table}"}
    study = Study.of_run(project / "runs/first", mask=None, **changes)
    before = contents(project)
    with pytest.raises(GeommError, match="cells of 100 x 100, and this grid's are 250 x 250"):
        getattr(study, verb)(project / "out")
    assert contents(project) == before


def test_cells_count_in_metres_and_a_model_without_a_size_stays_in_cells(project, model):
    sized, free = geomm.load_model(project / "runs/first"), geomm.sample(model, spacing=250)
    np.testing.assert_array_equal(geomm.sample(sized, spacing=250, in_cells=True), free)
    cell = dataclasses.replace(sized.spec.cell, unit="m")
    sized = sized.replace(spec=dataclasses.replace(sized.spec, cell=cell))
    np.testing.assert_array_equal(
        geomm.sample(sized, like=Grid(MASK, spacing=328, unit="ft")), free
    )
    with pytest.raises(GeommError, match="100 x 100 m, and this grid's are 100 x 100 ft"):
        geomm.sample(sized, like=Grid(MASK, spacing=100, unit="ft"))


@pytest.mark.parametrize(
    ("own", "grid", "width", "cell"),
    [(100, 250, 4, 250), (100, None, 10, 100), (1, 250, 10, 250), (1, None, 10, None)],
)
def test_bodies_keep_their_size_on_a_deck_that_is_a_box(tmp_path, own, grid, width, cell):
    stripes = geomm.load_exemplar(Grid(np.indices((100, 100))[0] // 10 % 2, spacing=own))
    if grid:
        geomm.write_grid(tmp_path / "box.grdecl", Grid(np.ones((20, 30)), spacing=grid))
    request = Request(like=tmp_path / "box.grdecl" if grid else None)
    job = Training(stripes, (), request, request.target(None, (20, 30)), "fast", {}, 0, None)
    column = job.design.brief.exemplar.values[:, 0]
    assert set(np.diff(np.flatnonzero(np.diff(column)))) == {width}
    kept = job.design.model.spec.cell
    assert (kept and kept.sides) == (cell and (cell, cell))


def test_pixels_are_fitted_too_and_sections_of_another_size_are_refused(monkeypatch):
    monkeypatch.setattr(
        fitting, "resampled", lambda grid, variables, cell: 1 / (cell != (250, 250))
    )
    with pytest.raises(ZeroDivisionError):
        geomm.optimize(Grid(blobs(), spacing=100), spacing=250)
    section = Grid(blobs(), spacing=(100, 2))
    with pytest.raises(
        GeommError, match="section_xz has cells of 100 x 2, and the grid has 250 x 2"
    ):
        geomm.train(
            section_xz=section,
            section_yz=section,
            like=Grid(np.ones((9, 9, 9)), spacing=(250, 100, 2)),
        )
