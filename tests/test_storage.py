"""Run folders and saved models: nothing is lost, and every format version opens."""

import asyncio
import concurrent.futures
import errno
import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from support import ROOT, TINY, blobs

import geomm
from geomm import GeommError, loop
from geomm.io.files import as_path
from geomm.paper import generators
from geomm.runs import folders, saving, store

STORED = ROOT / "tests" / "stored"


@pytest.fixture
def checkpoints(tmp_path):
    result = store.Store(Path(tmp_path))
    for step in (1, 2, 3):
        result.write(step, {"state": {"a": np.full(1000, step)}})
    return result


def damage(folder):
    for file in folder.rglob("*"):
        if file.is_file() and file.parent.name == "d":
            file.write_bytes(file.read_bytes()[:20])


def test_a_model_saves_and_loads_inside_an_event_loop(model, tmp_path):
    async def notebook_cell():
        geomm.save_model(tmp_path, model)
        return geomm.load_model(tmp_path)

    loaded = asyncio.run(notebook_cell())
    assert loaded.spec == model.spec
    np.testing.assert_array_equal(geomm.sample(loaded, 2), geomm.sample(model, 2))
    with pytest.raises(GeommError, match="already holds"):
        geomm.save_model(tmp_path, model)


def test_a_newer_format_and_a_stranger_are_refused(tmp_path):
    with pytest.raises(GeommError, match="no geomm run"):
        geomm.load_model(tmp_path)
    shutil.copytree(STORED / "v1_field", tmp_path / "run")
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    (tmp_path / "run" / "run.json").write_text(json.dumps(record | {"format_version": 99}))
    with pytest.raises(GeommError, match="format version 99.*Upgrade"):
        geomm.load_model(tmp_path / "run")


def test_old_checkpoints_are_pruned_and_a_truncated_one_falls_back(checkpoints, tmp_path):
    assert sorted(path.name for path in tmp_path.iterdir()) == ["2", "3"]
    damage(tmp_path / "3")
    with pytest.warns(UserWarning, match="Falling back"):
        step, (arrays,) = checkpoints.read("state")
    assert step == 2 and (arrays["a"] == 2).all()
    damage(tmp_path / "2")
    with pytest.warns(UserWarning), pytest.raises(GeommError, match="no earlier one"):
        checkpoints.read("state")


def test_a_full_disk_loses_no_checkpoint(checkpoints, monkeypatch):
    def full(self, path, args):
        path.mkdir()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(ocp.Checkpointer, "save", full)
    with pytest.raises(GeommError, match="No space left.*Earlier ones are kept"):
        checkpoints.write(4, {"state": {"a": np.ones(1)}})
    assert checkpoints.steps() == [3, 2] and checkpoints.read("state")[0] == 3


def test_a_loss_that_is_not_finite_stops_and_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "SAVE_SECONDS", 0)
    saved = store.LoopCheckpoints(Path(tmp_path))

    def step(state, index):
        return {"x": state["x"] - 1}, jnp.log(state["x"])

    with (
        pytest.raises(GeommError, match="not finite at step 6"),
        loop.Loop(10, "", False, saved) as steps,
    ):
        steps.run(step, {"x": jnp.float32(5)})
    done, fill, history = saved.latest()
    assert 0 < done <= 5 and fill({"x": jnp.float32(0)})["x"] == 5 - done
    np.testing.assert_allclose(history[:, 0], np.log(5 - np.arange(done)), atol=1e-6)


@pytest.mark.parametrize("locks", [True, False])
def test_two_runs_cannot_write_one_folder(tmp_path, monkeypatch, locks):
    def refuse(*arguments, **options):
        raise OSError(errno.EOPNOTSUPP, "as on a mounted Drive")

    if not locks:
        monkeypatch.setattr(folders.filelock.FileLock, "acquire", refuse)
    with folders.locked(tmp_path), concurrent.futures.ThreadPoolExecutor() as pool:
        error = pool.submit(geomm.train, blobs(), out=tmp_path, **TINY).exception()
    assert "Another run is writing" in str(error)
    with folders.locked(tmp_path) as folder:
        assert not (folder / "run.json").exists()


def test_a_run_that_saved_nothing_does_not_hold_its_folder(tmp_path):
    with folders.locked(tmp_path) as folder:
        folders.claim(folder, {"steps": 1})
        folders.claim(folder, {"steps": 2})
        (folder / "checkpoints").mkdir()
        with pytest.raises(GeommError, match="steps is 2 there and 3 here"):
            folders.claim(folder, {"steps": 3})


def test_a_file_url_is_a_local_path_and_other_schemes_are_refused(tmp_path):
    geomm.write_grid((tmp_path / "a b.npy").as_uri(), blobs())
    assert (geomm.load_exemplar((tmp_path / "a b.npy").as_uri()).values == blobs()).all()
    assert as_path(tmp_path.as_uri()) == tmp_path
    with pytest.raises(GeommError, match="neither a local path"):
        as_path("ftp://127.0.0.1/run")
    with pytest.raises(GeommError, match="path, not ndarray"):
        geomm.write_grid(blobs(), tmp_path / "swapped.npy")


def test_hosts_take_the_newest_checkpoint_that_all_of_them_see(tmp_path, monkeypatch):
    saved = store.LoopCheckpoints(tmp_path)
    for step in (3, 7):
        saved.save(step, {"x": np.float32(step)}, np.zeros((step, 1)))
    monkeypatch.setattr(store.devices, "from_each_host", lambda own: [own, 3])
    assert saved.latest()[0] == 3 == len(saved.latest()[2])
    monkeypatch.setattr(store.devices, "from_each_host", lambda own: [own, -1])
    with pytest.raises(GeommError, match="no checkpoint in common"):
        saved.latest()
    assert store.Store(tmp_path).steps() == [7, 3]


def test_only_the_first_host_saves_a_model(tmp_path, monkeypatch, model):
    monkeypatch.setattr(store.devices, "is_writer", lambda: False)
    geomm.save_model(tmp_path / "model", model)
    assert not (tmp_path / "model").exists()


def test_a_run_of_another_layout_is_refused_and_changes_nothing(tmp_path, fast):
    geomm.train(blobs(), 40, out=(folder := tmp_path / "run"), progress=False, **TINY)
    record = json.loads((folder / "run.json").read_text())
    record["model"]["generator"]["network"]["nugget"] = [True]  # No array's shape shows this.
    (folder / "run.json").write_text(text := json.dumps(record))
    with pytest.raises(GeommError, match=r"another layout: nugget is \[True\] there"):
        geomm.train(blobs(), 40, out=folder, **TINY)
    assert (folder / "run.json").read_text() == text


@pytest.mark.parametrize("progress", [False, True])
def test_a_long_calibration_counts_its_grids_if_asked(fast, monkeypatch, capsys, progress):
    monkeypatch.setattr("geomm.loop.QUIET_SECONDS", 0)
    saving.calibrated(fast, progress=progress)
    said = capsys.readouterr().err
    total = generators._CALIBRATION_IMAGES
    assert f"{total}/{total}" in said if progress else not said


def test_a_run_calibrates_once_however_often_it_saves(tmp_path, monkeypatch, fast):
    calls, calibrate = [], saving.calibrated
    monkeypatch.setattr(saving, "calibrated", lambda m, **_: calls.append(1) or calibrate(m))
    monkeypatch.setattr(loop, "SAVE_SECONDS", 0)
    geomm.train(blobs(), 40, out=tmp_path, progress=False, **TINY)
    assert len(calls) == 1 and len(list(tmp_path.glob("checkpoints/*"))) == 2
    assert geomm.load_model(tmp_path).calibration == fast.calibration and len(calls) == 1
