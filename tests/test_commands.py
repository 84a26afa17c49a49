"""The commands as a user runs them."""

import json
import shutil
import signal
import time

import numpy as np
import pytest
from support import SLOW_GEN, TINY, TINY_FLAGS, blobs, contents, finish, python

import geomm
from experiments import cross_validate, evaluate, gen, inspect, match, optimize, paper, reek, sample
from experiments.bench import __main__ as bench
from experiments.bench import forecasts, history, measure, quality
from geomm.reporting import charts


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    path = tmp_path_factory.mktemp("exemplar") / "ti.sgems"
    geomm.write_grid(path, blobs())
    return [f"--exemplar={path}", "--size=40", "--samples=3", *TINY_FLAGS]


@pytest.fixture(scope="module")
def run(flags, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "missing" / "run"
    assert gen.main([*flags, f"--out={folder}"]) == 0
    return folder


def test_gen_writes_what_the_library_gives(run, fast):
    grids = np.load(run / "realizations.npy")
    np.testing.assert_array_equal(grids, geomm.sample(fast, 3))
    assert json.loads((run / "metrics.json").read_text()) == pytest.approx(
        geomm.evaluate(blobs(), grids)
    )
    assert (run / "report.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_ctrl_c_and_kill_resume_to_the_same_bytes(run, flags, tmp_path):
    def marks():
        return set(tmp_path.glob("checkpoints/*/complete.json"))

    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        before = marks()
        process = python(
            "-c",
            SLOW_GEN,
            *flags,
            f"--out={tmp_path}",
        )
        while process.poll() is None and not marks() - before:
            time.sleep(0.05)
        process.send_signal(stop)
        assert "Traceback" not in finish(process, status)
    assert 0 < max(int(mark.parent.name) for mark in marks()) < TINY["steps"]
    with pytest.warns(UserWarning, match="of its 60 steps"):
        geomm.load_model(tmp_path)
    assert gen.main([*flags, f"--out={tmp_path}"]) == 0
    assert (tmp_path / "realizations.npy").read_bytes() == (run / "realizations.npy").read_bytes()


@pytest.mark.parametrize(
    "change", ["--exemplar=synthetic", "--steps=61", "--seed=1", "--size=41", "--samples=4"]
)
def test_another_run_is_refused_and_changes_nothing(run, flags, change, capsys):
    before = contents(run)
    assert gen.main([*flags, f"--out={run}", change]) == 1
    assert "holds another run" in capsys.readouterr().err
    assert contents(run) == before


def test_sample_with_wells_and_formats_then_evaluate(run, flags, tmp_path):
    shutil.copytree(run, tmp_path / "moved")
    (tmp_path / "wells.csv").write_text("well,x,y,value\nA,1015,2031,3\nB,1200,2005,-1\n")
    wells = [f"--hard_data={tmp_path}/wells.csv", "--origin=1000,2000", "--spacing=10"]
    formats = "--format=gslib,vtk,grdecl,tiff,png"
    assert (
        sample.main(
            [f"--run={tmp_path}/moved", f"--out={tmp_path}/more", "--samples=2", formats, *wells]
        )
        == 0
    )
    grids = np.load(tmp_path / "more" / "realizations.npy")
    assert (grids[:, 3, 1] == 3).all() and (grids[:, 0, 20] == -1).all()
    assert len(list((tmp_path / "more").glob("*/realization_000[01].*"))) == 10
    assert geomm.read_grid(tmp_path / "more/gslib/realization_0001.gslib").origin == (1000, 2000)
    assert (
        evaluate.main(
            [flags[0], f"--realizations={tmp_path}/more/tiff", f"--out={tmp_path}/scores"]
        )
        == 0
    )
    assert json.loads((tmp_path / "scores/metrics.json").read_text()) == pytest.approx(
        geomm.evaluate(blobs(), grids)
    )


@pytest.mark.slow
def test_sample_keeps_the_place_that_gen_was_given(flags, tmp_path):
    place = ["--origin=1000,2000", "--spacing=10", "--angle=90"]
    assert gen.main([*flags, *place, f"--out={tmp_path}/run"]) == 0
    (tmp_path / "wells.csv").write_text("x,y,value\n969,2015,3\n995,2205,-1\n")
    asked = [f"--run={tmp_path}/run", f"--hard_data={tmp_path}/wells.csv", "--samples=3"]
    assert sample.main([*asked, "--format=gslib", f"--out={tmp_path}/more"]) == 0
    grids = np.load(tmp_path / "more/realizations.npy")
    assert (grids[:, 3, 1] == 3).all() and (grids[:, 0, 20] == -1).all()
    written = geomm.read_grid(tmp_path / "more/gslib/realization_0001.gslib")
    assert (written.origin, written.spacing) == ((1000, 2000), (10, 10))


@pytest.mark.slow
def test_optimize_with_wells(flags, tmp_path, monkeypatch):
    curves = []
    monkeypatch.setattr(charts, "draw_history", lambda history, _: curves.extend(history))
    (tmp_path / "wells.csv").write_text("x,y,value\n5,7,3\n")
    extra = [
        "--steps=30",
        "--despeckle=3",
        f"--hard_data={tmp_path}/wells.csv",
        f"--out={tmp_path}/run",
    ]
    assert optimize.main([*flags[:3], *extra]) == 0
    assert (np.load(tmp_path / "run/realizations.npy")[:, 7, 5] == 3).all()
    assert json.loads((tmp_path / "run/metrics.json").read_text())["wells_honoured"] == 1
    assert curves == ["loss of the first realization"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--size=big", "A size is"),
        ("--samples=0", "samples must be"),
        ("--steps=many", "steps"),
        ("--colour=red", "colour"),
        ("stray", "Unexpected 'stray'"),
        ("--exemplar=absent.sgems", "neither a file"),
        ("--hard_data=absent.csv", "Cannot read absent.csv"),
        ("--origin=a,b", "origin cannot be"),
        ("--format=doc", "format must be"),
        ("--samples=2000000000 --size=4000", "GB of disk"),
        ("--processes=2", "together"),
        (f"--out={__file__}/run", "Cannot write"),
    ],
)
def test_bad_input_gives_one_line_before_any_training(flags, tmp_path, capsys, flag, message):
    assert gen.main([*flags, f"--out={tmp_path}", *flag.split()]) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert not (tmp_path / "run.json").exists()


@pytest.mark.parametrize(
    "command", [gen, sample, optimize, evaluate, match, cross_validate, inspect, reek, paper, bench]
)
def test_help_lists_every_flag_in_ascii_for_any_console(command, capsys):
    assert command.main(["--help"]) == 0
    text = capsys.readouterr().out
    assert text.isascii()
    assert all(f"--{flag.name} " in text for group in command.FLAGS.values() for flag in group)


@pytest.mark.slow
def test_poor_figures_are_named_in_the_log_and_the_report_and_good_ones_are_not(
    tmp_path, capsys, rng
):
    exemplar = blobs((200, 200))
    np.save(tmp_path / "ti.npy", exemplar)
    good = np.stack([np.roll(exemplar, 25 * i, 0)[::-1, ::-1] for i in range(8)])
    for grids, poor in ((good, False), (rng.choice([-1, 3], good.shape), True)):
        np.save(tmp_path / "grids.npy", grids)
        flags = [f"--exemplar={tmp_path}/ti.npy", f"--realizations={tmp_path}/grids.npy"]
        assert evaluate.main([*flags, f"--out={tmp_path}/{poor}"]) == 0
        log, errors = capsys.readouterr()
        assert "Warning" not in errors
        assert ("FAILED: Bodies" in log and "more steps" in log) == poor == ("FAILED" in log)
        assert log.splitlines()[-1].startswith("FAILED") == poor
    texts = geomm.report(exemplar, grids).subfigs[0].texts
    assert any(text.get_text().startswith("FAILED: Bodies") for text in texts)


def test_the_benchmarks_kriging_and_counts_of_ends():
    truth = blobs(seed=9)
    known = forecasts.draw_wells(truth, 150, 0)
    chance = forecasts.indicator_kriging(blobs((200, 200)), (-1, 3), known)[1]
    assert np.abs(chance - (known == 3))[~np.isnan(known)].max() < 0.2
    assert np.square(chance - (truth == 3)).mean() < 0.6 * (truth == 3).var()
    y, x = np.indices((100, 100))
    drawn = (np.abs(np.hypot(x - 50, y - 70) - 15) < 3) | (np.abs(y - 25) < 3) & (x < 60)
    assert quality.ends(drawn[None], (0, 1)) == {"ends": pytest.approx(1e4 / 84**2)}
    assert measure.markdown({"a": {"s": 0.12345}}).endswith("| a | 0.123 |")


@pytest.mark.slow
def test_the_benchmark_takes_medians_and_says_when_training_pays(monkeypatch):
    exemplar = geomm.load_exemplar(blobs())
    grids = np.stack([blobs(seed=seed) for seed in (1, 2)])
    times = iter([0.01, 0.5, 0.02, 2.02, 1, 3])
    monkeypatch.setattr(quality, "isolated", lambda *arguments: ((grids, next(times)), 1.0))
    monkeypatch.setattr(quality.peers, "installed", lambda module: False)
    trainings = [{"training s": time} for time in (90, 101, 500)]
    table, rows = quality.methods(exemplar, grids.shape[1:], 2, ["a", "b", "c"], trainings)
    assert table["geomm pixels"]["× generator's time"] == pytest.approx(101)
    assert table["geomm pixels"]["training pays from"] == 51 and len(rows) == len(table) == 2


def test_the_benchmarks_smoother_gives_the_posterior_of_a_linear_problem(rng):
    pytest.importorskip("iterative_ensemble_smoother")
    prior = rng.normal(size=(4000, 2))
    posterior = history.es_mda(prior, lambda x: x[:, :1], np.array([2.0]), 4, 0, noise=1.0)
    np.testing.assert_allclose(posterior.mean(axis=0), (1, 0), atol=0.06)
    np.testing.assert_allclose(posterior.var(axis=0), (0.5, 1), atol=0.06)
