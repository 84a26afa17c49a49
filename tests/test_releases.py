"""Programs and folders of every release keep working."""

import json
import shutil

import interface
import numpy as np
import pytest
from released_cases import CASES, arguments
from support import ROOT, SMALL_PAPER, TINY, blobs

import geomm
from geomm import pixels, training
from geomm.diffusion import volume
from geomm.exemplars.sections import load_sections
from geomm.runs import folders, saving

STORED = ROOT / "tests" / "stored"
RELEASED = {n: json.loads((STORED / f"v{n}_interface.json").read_text()) for n in (1, 2, 3)}
# Since version 2, the default preset of a generator follows from the settings and the run folder.
for name in ("train", "training.init"):
    RELEASED[1]["python"][name] = [
        p.replace("='fast'", "=None") for p in RELEASED[1]["python"][name]
    ]
RELEASED[1]["commands"]["gen"]["preset"] = "str=None"
UNNAMED = {name: value for name, value in TINY.items() if name != "preset"}


def released(part):
    return [
        pytest.param(name, before, id=f"v{n}-{name}")
        for n, release in RELEASED.items()
        for name, before in release[part].items()
    ]


def cases(release):
    return [(name, case) for name in CASES if name.startswith(release) for case in CASES[name]]


@pytest.mark.parametrize(("name", "before"), released("python"))
def test_every_released_call_still_binds_to_the_same_defaults(name, before):
    now = interface.parameters(name)
    assert name in interface.public_names() and set(before) <= set(now)
    positional = [p for p in before if "POSITIONAL" in p]
    assert now[: len(positional)] == positional
    assert all("=" in p for p in set(now) - set(before))


@pytest.mark.parametrize(("command", "before"), released("commands"))
def test_every_released_flag_keeps_its_type_and_default(command, before):
    now = interface.flags(command)
    assert before.items() <= now.items()
    assert not any(now[name].endswith("!") for name in now.keys() - before.keys())


def test_released_results_keep_their_fields():
    problem, state = training.init(blobs(), 16, **SMALL_PAPER)
    loss, mmd2, entropy = info = training.train_step(problem, state)[1]
    assert (info.loss, info.mmd2, info.entropy) == (loss, mmd2, entropy)
    assert problem.config.steps == 50_000
    assert sum(stage.steps for stage in pixels.stages(blobs(), 24, steps=40)) == 40
    exemplar = geomm.load_exemplar(blobs())
    assert exemplar.values.shape == (47, 53) and "53x47" in exemplar.describe()


@pytest.mark.parametrize("name", ["v1_field", "v1_paper", "v2_unet", "v2_blobs", "v2_controls"])
def test_a_stored_model_gives_its_recorded_output(name):
    model, recorded = geomm.load_model(STORED / name), np.load(STORED / f"{name}.npy")
    np.testing.assert_allclose(
        geomm.sample(model, 2, seed=7), recorded, atol=1e-2 * recorded[..., -1].std()
    )


@pytest.mark.filterwarnings("ignore:.*contradict the exemplar")
@pytest.mark.parametrize(("name", "case"), cases("v2"))
def test_a_stored_model_samples_the_same_cells_under_data_and_controls(name, case):
    found = geomm.sample(geomm.load_model(STORED / name), 2, seed=7, **arguments(name, case))
    np.testing.assert_array_equal(found, np.load(STORED / f"{name}_{case}.npy"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*contradict the exemplar")
@pytest.mark.parametrize(("name", "case"), cases("v3"))
def test_a_stored_model_that_draws_its_contacts_samples_the_same_geology(name, case):
    """Another processor's rounding can turn a close draw, and with it the cells drawn after."""
    found = geomm.sample(geomm.load_model(STORED / name), 2, seed=7, **arguments(name, case))
    recorded = np.load(STORED / f"{name}_{case}.npy")
    assert (found.shape, found.dtype) == (recorded.shape, recorded.dtype)
    assert np.isclose(found, recorded, atol=0.01, equal_nan=True).mean() > 0.99


@pytest.mark.filterwarnings("ignore:The sections disagree")
def test_stored_generators_of_sections_make_their_stored_volume(monkeypatch):
    monkeypatch.setattr(saving, "calibrated", lambda model: model)
    models = [geomm.load_model(STORED / "v2_sections" / f"section_{p}") for p in ("xy", "xz")]
    (planes,) = load_sections([blobs((24, 24), (0, 1)), blobs((16, 24), (0, 1), 5), None]).sets
    recorded = np.load(STORED / "v2_sections" / "volume.npy")
    assert (volume.make_volume(planes, models, recorded.shape, 0, False) != recorded).mean() < 1e-3


def test_the_numbers_in_a_run_folder_decide_what_it_samples(tmp_path):
    geomm.save_model(tmp_path, model := geomm.load_model(STORED / "v2_blobs"))
    record = json.loads((tmp_path / "run.json").read_text())
    assert geomm.load_model(tmp_path).spec == model.spec
    record["model"]["generator"]["solver"]["momentum"] = 0
    (tmp_path / "run.json").write_text(json.dumps(record))
    assert (geomm.sample(geomm.load_model(tmp_path), 2) != geomm.sample(model, 2)).mean() > 0.01


@pytest.mark.parametrize(
    ("name", "size", "options"),
    [
        ("v1_run", 40, UNNAMED),
        ("v1_paper_run", 16, SMALL_PAPER | {"steps": 6}),
        pytest.param("v2_run", 40, {"steps": 40, "width": 8, "patches": 8}, marks=pytest.mark.slow),
        pytest.param("v3_run", 40, {"steps": 40, "width": 8}, marks=pytest.mark.slow),
    ],
)
def test_a_stored_run_resumes_to_what_its_release_made_of_it(tmp_path, name, size, options):
    folder, recorded = shutil.copytree(STORED / name, tmp_path / name), STORED / f"{name}.npy"
    with pytest.warns(UserWarning, match=f"of its {options['steps']} steps"):
        halfway = geomm.load_model(folder)
    resumed = geomm.train(blobs(), size, out=folder, progress=False, **options)
    before, after, reopened = (
        np.abs(model.decode(model.latents(2)) - np.load(recorded)).mean()
        for model in (halfway, resumed, geomm.load_model(folder))
    )
    assert reopened == after < 0.5 * before


def test_a_stored_pixel_run_with_a_well_resumes(tmp_path):
    folder = shutil.copytree(STORED / "v1_pixel_run", tmp_path / "run")
    options = {"hard_data": geomm.Points([[5, 7]], [3]), "steps": 40, "patches": 32}
    grids = geomm.optimize(blobs(), 1, 24, out=folder, progress=False, **options)
    assert (grids == np.load(STORED / "v1_pixel_run.npy")).mean() > 0.99


@pytest.mark.parametrize(
    ("release", "model", "observed", "noise"),
    [
        (2, "v2_blobs", [3, 4, 3, 4], 0.1),
        pytest.param(3, "v3_default", [0.2, 0.4, 0.2, 0.4], 0.02, marks=pytest.mark.slow),
    ],
)
def test_a_stored_history_match_resumes_without_repeating_its_runs(
    tmp_path, release, model, observed, noise
):
    folder, calls = shutil.copytree(STORED / f"v{release}_match", tmp_path / "run"), []

    def rows(grid):
        calls.append(grid)
        return np.asarray(grid).reshape(4, -1).mean(axis=1)

    model, options = geomm.load_model(STORED / model), {"budget": 36, "jacobian": False}
    found = geomm.history_match(model, rows, observed, noise, 3, 32, out=folder, **options)
    assert 0 < len(calls) < found.runs - 9
    assert (found.realizations == np.load(STORED / f"v{release}_match.npy")).mean() > 0.9
    assert json.loads((folder / "run.json").read_text())["format_version"] > 2
    assert folders.first_version(folder) == release  # So a second resumption takes the same steps.


@pytest.mark.slow
def test_a_stored_run_resumes_though_its_patterns_were_counted_elsewhere(tmp_path, monkeypatch):
    monkeypatch.setattr("geomm.paper.templates._MEASURED_PATTERNS", 1500)
    folder = shutil.copytree(STORED / "v1_run", tmp_path / "run")
    model = geomm.train(blobs(), 40, out=folder, progress=False, **TINY)
    assert (
        np.mean((model.decode(model.latents(2)) > 1) == (np.load(STORED / "v1_run.npy") > 1)) > 0.8
    )
