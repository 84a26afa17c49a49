"""Several devices and hosts, simulated on the CPU, and lowering for accelerators."""

import os
import re
import socket
import threading
import time
import types

import jax
import numpy as np
import on_devices
import pytest
from jax import export
from support import BRIEF, PLAIN, ROOT, SLOW_GEN, SMALL_PAPER, TINY, blobs, finish, python

import geomm
from experiments import check_device, gen
from geomm import devices, kernels, pixels, resources, sampling, training
from geomm.conditioning.conditions import Conditions
from geomm.diffusion import generator
from geomm.evidence import Block
from geomm.model.calibration import Calibration
from geomm.paper import encoders, generators
from geomm.training import generator_run, planning


@pytest.fixture(scope="module")
def on_one_device(fast, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    geomm.save_model(folder, fast)
    return folder, on_devices.results(folder)[0]


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 8])
def test_several_devices_equal_one(on_one_device, tmp_path, count):
    folder, expected = on_one_device
    finish(
        python(
            "-m",
            "on_devices",
            count,
            folder,
            tmp_path / "out.npz",
            env=os.environ | {"PYTHONPATH": "tests"},
        )
    )
    with np.load(tmp_path / "out.npz") as found:
        for name, array in expected.items():
            if name == "conditional":  # Fitting latents magnifies rounding.
                assert (found[name][:, 5, 5] == 3).all() and found[name].shape == array.shape
            elif array.dtype == np.int8:
                assert (found[name] == array).mean() > 0.99, name
            else:
                np.testing.assert_allclose(found[name], array, rtol=1e-3, atol=1e-4, err_msg=name)


def test_the_batch_grows_with_the_devices_but_a_resumed_run_keeps_its_own(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 8)
    exemplar = geomm.load_exemplar(blobs())

    def batch(preset, settings):
        return planning.design(exemplar, 32, preset, settings).config.batch

    assert batch(None, {}) == batch("fast", {}) == 8 and batch(None, {"batch": 2}) == 2
    assert batch(None, {"effort": "normal"}) == 2
    assert batch(*generator_run.resumed(None, {}, ROOT / "tests" / "stored" / "v1_run")) == 4


def test_a_batch_that_devices_do_not_divide_is_explained(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 8)
    assert "split 4 way(s)" in devices.describe_split(4) and "batch of 8" in devices.describe_split(
        4
    )
    assert not devices.describe_split(16)


@pytest.mark.slow
def test_two_hosts_train_and_resume_after_a_kill_and_one_device_opens_it(tmp_path):
    np.save(tmp_path / "ti.npy", blobs())
    settings = [f"--{name}={value}" for name, value in (TINY | PLAIN | {"steps": 30}).items()]
    flags = [
        f"--exemplar={tmp_path}/ti.npy",
        "--size=24",
        "--samples=3",
        f"--out={tmp_path}/run",
        *settings,
    ]

    def start():
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        hosts = [f"--coordinator={address}", "--processes=2"]
        # Each host has its own name, and they share a home folder.
        named = "import os, platform; platform.node = lambda: str(os.getpid());" + SLOW_GEN
        env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        env |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_DEBUG_LOG_MODULES": "jax._src.compiler"}
        return [python("-c", named, *flags, *hosts, f"--process_id={i}", env=env) for i in range(2)]

    pair = start()
    while all(p.poll() is None for p in pair) and not list(
        tmp_path.glob("run/checkpoints/*/complete.json")
    ):
        time.sleep(0.05)
    pair[1].kill()
    pair[0].kill()
    for process in pair:
        finish(process, -9)
    assert not (tmp_path / "run" / "realizations.npy").exists()
    first, second = map(finish, start())
    assert "Wrote 3" in first and "Wrote" not in second and " 0/30" not in first
    assert "cache hit for 'jit_train_step_in_place'" in first
    assert len(list(tmp_path.glob("geomm/compiled-*"))) == 1  # The second looks there too.
    together = np.load(tmp_path / "run" / "realizations.npy")
    assert gen.main(flags) == 0
    assert (np.load(tmp_path / "run" / "realizations.npy") == together).mean() > 0.999


def lowered(function, *arguments):
    exported = export.export(function, platforms=["tpu", "cuda"])(*arguments)
    assert exported.platforms == ("tpu", "cuda")
    assert "callback" not in exported.mlir_module()
    return exported.mlir_module()


@pytest.mark.parametrize("options", [TINY, SMALL_PAPER])
def test_steps_and_samplers_lower_for_accelerators(options):
    problem, state = training.init(blobs(), 16 if "preset" in options else 40, **options)
    assert "HIGHEST" in lowered(training.train_step, problem, state)
    model = geomm.Model(state.weights, Calibration(), problem.spec)
    lowered(generators.sample_tiles, model, model.latents(2), model.shifts(2), model.spec.shape)
    settings = {k: v for k, v in options.items() if k != "width"}
    stage = pixels.stages(blobs(), 16, **settings)[0]
    assert "HIGHEST" in lowered(pixels.train_step, stage, pixels.init(stage))


def test_the_default_step_and_its_passes_lower_for_accelerators():
    problem, state = training.init(blobs(), 40, **BRIEF)
    assert "HIGHEST" in lowered(training.train_step, problem, state)
    model = geomm.Model(state.weights, Calibration(), problem.spec)
    passes = jax.jit(
        lambda z: generator.all_passes(model, z, np.zeros((2, 2), int), given, "cells")
    )
    given = Conditions.none((40, 40)).replace(proportions=np.float32([0.5, 0.5]))
    lowered(passes, model.latents(2))


def test_the_autoencoder_lowers_and_every_distance_product_has_full_precision():
    trainer, key, x = encoders.Autoencoder(8, 1), jax.random.PRNGKey(0), np.ones((5, 3), "f4")
    lowered(encoders.Autoencoder.step, trainer, trainer.init(key), np.ones((4, 8, 8, 1), "f4"), key)
    text = lowered(jax.jit(jax.grad(lambda x: kernels.mmd2(x, x + 1) + kernels.knn_entropy(x))), x)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(("most", "threads"), [(0, 1), (1, 1), (3, 3), (None, 4)])
def test_the_cores_keep_the_order_and_a_limit(monkeypatch, most, threads):
    monkeypatch.setattr(devices, "cores", lambda: 4)
    together, seen = threading.Barrier(threads, timeout=60), set()

    def work(item):
        seen.add(threading.get_ident())
        together.wait()
        return -item

    assert list(devices.on_each_core(work, range(12), most)) == [-i for i in range(12)]
    assert len(seen) == threads


@pytest.mark.parametrize("evidence", [(), (Block(np.ones((32, 32), bool), 0.5, 0.5, facies=1),)])
def test_the_cores_take_turns_at_grids_that_do_not_fit_side_by_side(monkeypatch, evidence):
    model, passes = geomm.load_model(ROOT / "tests/stored/v3_default"), generator.all_passes
    monkeypatch.setattr(devices, "cores", lambda: 2)
    monkeypatch.setattr(generator, "_CPU_CELLS", 1)

    def threads(memory):
        seen = set()

        def noted(*arguments):
            seen.add(threading.current_thread())
            return passes(*arguments)

        monkeypatch.setattr(generator, "all_passes", noted)
        monkeypatch.setattr(devices, "memory", lambda: memory)
        return seen, geomm.sample(model, 2, 32, evidence=evidence)

    (tight, in_turn), (roomy, together) = threads(10**6), threads(10**10)
    assert tight == {threading.current_thread()} and not tight & roomy
    np.testing.assert_array_equal(in_turn, together)


def test_the_memory_check_counts_a_pass_over_the_tile(monkeypatch):
    spec = geomm.load_model(ROOT / "tests/stored/v3_default").spec
    conditions = Conditions.none((1000, 1000))
    sampling.check_sampling(spec, conditions)
    monkeypatch.setattr(resources, "available_memory", lambda: 3 * 10**7)
    with pytest.raises(geomm.GeommError, match="Ask for a smaller size"):
        sampling.check_sampling(spec, conditions)


def test_an_accelerator_has_its_own_memory_and_cpu_devices_share_the_hosts(monkeypatch):
    monkeypatch.setattr(resources, "total_memory", lambda: 300)
    monkeypatch.setattr(jax, "local_device_count", lambda: 4)
    assert devices.memory() == 75
    chip = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 16})
    monkeypatch.setattr(jax, "local_devices", lambda: [chip])
    assert devices.memory() == 16


@pytest.mark.slow
def test_the_check_of_a_device_names_a_wrong_result_and_passes_a_right_one(
    monkeypatch, capsys, brief_calibration
):
    flags, on_cpu = ["--steps=2", "--width=8", "--size=32"], []
    right, isolated = kernels.knn_entropy, check_device.isolated
    # The second process keeps the right function.
    monkeypatch.setattr(kernels, "knn_entropy", lambda samples: 1.01 * right(samples))

    def once(*arguments, **options):
        on_cpu[:] = on_cpu or isolated(*arguments, **options)
        return on_cpu

    monkeypatch.setattr(check_device, "isolated", once)
    assert check_device.main(flags) == 1
    out, error = capsys.readouterr()
    assert "ms on the CPU" in out and "| one pass | 0 | 0.05 |" in out
    assert "differ from the CPU's: entropy." in error
    monkeypatch.setattr(kernels, "knn_entropy", right)
    assert check_device.main(flags) == 0
    out, error = capsys.readouterr()
    assert "ms on the CPU" in out and "| one pass | 0 | 0.05 |" in out
    assert "differ from the CPU's: entropy." not in error
