"""What every release stored opens, and its models sample as they did."""

import json
import shutil

import numpy as np
import pytest
from released_cases import CASES, arguments
from support import ROOT, SMALL_PAPER, TINY, blobs, contents

import geomm
from geomm import pixels, training
from geomm.diffusion import volume
from geomm.exemplars.sections import load_sections
from geomm.legacy import tilts
from geomm.runs import saving

STORED = ROOT / "tests" / "stored"


def cases(release):
    return [(name, case) for name in CASES if name.startswith(release) for case in CASES[name]]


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
@pytest.mark.slow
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
    found = volume.make_volume(planes, models, recorded.shape, 0, False, passes=24)
    assert (found != recorded).mean() < 1e-3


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
        ("v1_run", 40, TINY),
        ("v1_paper_run", 16, SMALL_PAPER | {"steps": 6}),
        pytest.param("v2_run", 40, {"steps": 40, "width": 8}, marks=pytest.mark.slow),
        pytest.param("v3_run", 40, {"steps": 40, "width": 8}, marks=pytest.mark.slow),
    ],
)
def test_an_old_run_that_was_stopped_opens_and_is_left_as_it_is(tmp_path, name, size, options):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    before = contents(folder)
    with pytest.raises(geomm.GeommError, match="format version ., which does not go on"):
        geomm.train(blobs(), size, out=folder, progress=False, **options)
    with pytest.warns(UserWarning, match=f"of its {options['steps']} steps"):
        halfway = geomm.load_model(folder)
    assert halfway.decode(halfway.latents(2)).shape == np.load(STORED / f"{name}.npy").shape
    assert contents(folder) == before


def test_older_pixel_runs_and_matches_keep_their_files(tmp_path):
    pixel_run, match = (
        shutil.copytree(STORED / n, tmp_path / n) for n in ("v1_pixel_run", "v2_match")
    )
    before = contents(tmp_path)
    with pytest.raises(geomm.GeommError, match="does not go on"):
        geomm.optimize(blobs(), 1, 24, out=pixel_run, progress=False)
    with pytest.raises(geomm.GeommError, match="does not go on"):
        geomm.history_match(geomm.load_model(STORED / "v2_blobs"), np.mean, 3, 1, out=match)
    assert contents(tmp_path) == before


def test_a_field_of_format_3_is_found_again_and_its_cells_keep_their_size(tmp_path):
    import fields  # It skips this without xtgeo.

    run = shutil.copytree(STORED / "v3_volume", tmp_path / "run")
    keys = {"like": str(fields.write_grid(tmp_path)), "cross_zones": True}
    (run / "grid.json").write_text(json.dumps({"format_version": 3, "request": keys}))
    assert geomm.Study.of_run(run).given() == keys | {"out": str(run)}
    with pytest.raises(geomm.GeommError, match="trained for cells of 50 x 40 x 2"):
        geomm.sample(geomm.load_model(run), spacing=(125, 100, 2))


@pytest.mark.slow
def test_a_match_of_the_last_release_resumes_without_repeating_its_runs(tmp_path):
    folder, calls = shutil.copytree(STORED / "v3_match", tmp_path / "run"), []

    def rows(grid):
        calls.append(grid)
        return np.asarray(grid).reshape(4, -1).mean(axis=1)

    model, options = geomm.load_model(STORED / "v3_default"), {"budget": 36, "jacobian": False}
    found = geomm.history_match(model, rows, [0.2, 0.4] * 2, 0.02, 3, 32, out=folder, **options)
    assert 0 < len(calls) < found.runs - 9
    assert (found.realizations == np.load(STORED / "v3_match.npy")).mean() > 0.9


def test_a_stored_models_trend_departs_by_its_angle_and_by_its_steepness():
    y, x = np.indices((8, 16), "f4")
    for trend, shape, expected in (
        (y, (8, 16), (0, 0)),
        (y, (80, 16), (0, 0)),
        (-1.5 * x, (8, 16), (1, 0.5)),
        (9 * x, (8, 16), (1, 1)),
        (x + y, (16, 16), (0.8, 0.8 * (1.25**0.5 - 1))),
    ):
        found = tilts._departures(trend[..., None], shape, (1, 1), 0)
        np.testing.assert_allclose(found, np.broadcast_to(expected, (8, 16, 2)), atol=1e-5)
    assert not tilts._departures(np.ones((1, 1, 1), "f4"), (8, 8), (1, 1), 0).any()
    steeper = tilts._departures(x[..., None], (8, 16), (9, 0.8), 0)[..., 1]
    np.testing.assert_allclose(steeper, 0.25, 1e-4)
