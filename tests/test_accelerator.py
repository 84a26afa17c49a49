"""The code that an accelerator runs, run on the CPU beside the CPU's own."""

import re
import types

import jax
import numpy as np
import pytest
from scipy import stats
from support import BRIEF, SMALL_PAPER, TINY, blobs

import geomm
from experiments import cli
from geomm import devices, sampling, training
from geomm.conditioning.conditions import Conditions
from geomm.diffusion import generator, tiling
from geomm.training import generator_run, planning


def as_accelerator(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(devices, "on_cpu", lambda: False)


@pytest.fixture(autouse=True)
def fresh_programs():
    yield
    jax.clear_caches()


def test_a_models_noise_is_standard_normal_and_independent(model):
    z = model.latents(3, 64, seed=5)
    assert not model.spec.host_noise and stats.kstest(z.ravel(), "norm").pvalue > 0.01
    layers = z.reshape(-1, z[0, 0].size)
    between = np.corrcoef(layers)[np.triu_indices(len(layers), 1)] * layers.shape[1] ** 0.5
    assert between.std() == pytest.approx(1, abs=0.05) and np.abs(between).max() < 5
    np.testing.assert_array_equal(model.latents(1, 64, seed=5), z[:1])


def test_tiles_stay_on_the_device_between_passes(model, monkeypatch):
    monkeypatch.setitem(tiling.TILE_SIDE, 2, 24)
    whole = np.asarray(model.decode(model.latents(1, 400), 400, shift=model.shifts(1), hard=True))
    fetched, fetch = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: fetched.append(1) or fetch(tree))
    assert len(model.spec.generator._tiles((400, 400), generator._EARLY_CELLS).corners) > 1
    monkeypatch.setattr(generator, "_CPU_CELLS", 1)
    assert (geomm.sample(model, 1, 400) == whole).mean() > 0.999
    assert len(fetched) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((47, 53), BRIEF | {"effort": "normal"}),
        ((12, 30, 30), BRIEF | {"effort": "normal"}),
        ((12, 30, 30), TINY),
        ((47, 53), SMALL_PAPER),
    ],
)
def test_a_step_is_the_cpus_in_float32_and_near_it_in_bfloat16(shape, settings, monkeypatch):
    problem, state = training.init(blobs(shape), 16, **settings)
    if "denoising" in problem.terms:  # Whole chains take long to compile.
        problem = problem.replace(terms=problem.part(on_realizations=False))
    expected = float(training.train_step(problem, state)[1].loss)
    as_accelerator(monkeypatch)
    with jax.default_matmul_precision("highest"):
        assert training.train_step(problem, state)[1].loss == pytest.approx(expected, rel=1e-3)
    text = training.train_step.lower(problem, state).as_text()
    convolutions = re.findall(r"stablehlo.convolution.*-> tensor<(\w+)>", text)
    assert any(each.endswith("xbf16") for each in convolutions)
    assert not re.search(r"HIGHEST.*xbf16", text)
    assert training.train_step(problem, state)[1].loss == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_a_model_from_a_cpu_samples_alike_in_bfloat16_and_meets_its_wells(model, monkeypatch):
    wells = geomm.Points([[4, 5], [20, 9]], [2, 5])
    expected = geomm.sample(model, 16, hard_data=wells)
    as_accelerator(monkeypatch)
    monkeypatch.setattr(generator, "_CPU_CELLS", 2**11)
    found = geomm.sample(model, 16, hard_data=wells)
    assert 0.9 < (found == expected).mean() < 1
    assert (found[:, [5, 9], [4, 20]] == [2, 5]).all()


def test_the_budget_follows_the_device_unless_it_is_given_or_resumed(tmp_path, monkeypatch):
    def config(preset=None, **settings):
        return planning.design(blobs(), 24, preset, settings).config

    normal, high, fast = config(), config(effort="high"), config("fast")
    monkeypatch.setattr(generator_run.folders, "begun", lambda *_: vars(normal))
    as_accelerator(monkeypatch)
    assert (config(), config(effort="normal"), config("fast")) == (high, normal, fast)
    assert config(**generator_run.resumed(None, {}, tmp_path)[1]) == normal


def test_the_memory_check_knows_what_is_free_on_the_device(model, monkeypatch):
    memory = {"bytes_limit": 10**10, "bytes_in_use": 0}
    chip = types.SimpleNamespace(memory_stats=lambda: memory, device_kind="chip")
    monkeypatch.setattr(jax, "local_devices", lambda: [chip])
    as_accelerator(monkeypatch)
    sampling.check_sampling(model.spec, Conditions.none((1000, 1000)))
    memory["bytes_in_use"] = 10**10 - 10**7
    with pytest.raises(geomm.GeommError, match="On the chip: One realization"):
        sampling.check_sampling(model.spec, Conditions.none((1000, 1000)))


def test_a_command_leaves_a_gpu_room_and_names_its_lack_of_memory(monkeypatch, capsys):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)

    def work(values):
        assert cli.os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
        jax.numpy.zeros((2**22, 2**22)).block_until_ready()

    assert cli.run("", {}, work, []) == 1
    assert capsys.readouterr().err.startswith("Error: RESOURCE_EXHAUSTED")
