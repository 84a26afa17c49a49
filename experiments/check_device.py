"""Check a GPU's or TPU's results against the CPU's, and print the speeds of both.

    python -m experiments.check_device

It trains a short run on the device. The device and a second process on the CPU then do the same
work with that model. The command fails if their results are further apart than rounding explains.
"""

import os
import sys
import tempfile
from collections.abc import Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import geomm
from experiments import cli
from experiments.bench.measure import Table, isolated, markdown, seconds
from experiments.cli import Flag
from geomm import kernels, patches, stats, training
from geomm.errors import GeommError, check_whole

FLAGS: cli.Groups = {
    "Options": (
        Flag("effort", str, "quick", "That of the model: quick, normal or high."),
        Flag("steps", int, 1000, "Its training steps."),
        Flag("width", int, 64, "Its width."),
        Flag("size", int, 256, "The side of a realization."),
    )
}
_EXEMPLAR, _REALIZATIONS, _WELLS, _STEPS, _PATCH = "synthetic", 16, 20, 3, 8
# Distances are in float32 on every device. The networks multiply in bfloat16 on a TPU, with 8 bits.
_FLOAT32, _BFLOAT16 = 1e-3, 0.05
_LIMITS = {
    "patches": 0,
    "MMD²": _FLOAT32,
    "entropy": _FLOAT32,
    "first training losses": _BFLOAT16,
    "one pass": _BFLOAT16,
    "wells": 0,
    "two-point functions": _BFLOAT16,
}


class Work(NamedTuple):
    """One device's results by name, and its times."""

    results: dict[str, np.ndarray]
    milliseconds: dict[str, float]


def _work(run: str, size: int, settings: dict) -> Work:
    rng = np.random.default_rng(0)
    model = geomm.load_model(run)
    image, points = rng.random((size, size, 1), np.float32), rng.random((2, 64, 16), np.float32)
    corners = rng.integers(size - _PATCH, size=(64, 2))
    results = {
        "patches": patches.gather_patches(image, corners, (_PATCH, _PATCH)),
        "MMD²": kernels.mmd2(points[0], 2 * points[1]),
        "entropy": kernels.knn_entropy(points[0]),
        "one pass": (single := model.with_passes(1)).decode(single.latents(4)),
    }
    problem, state = training.init(_EXEMPLAR, size, **settings)
    losses = []
    for _ in range(_STEPS):
        state, info = training.train_step(problem, state)
        losses.append(info.loss)
    cells = np.array(np.unravel_index(rng.choice(size**2, _WELLS, replace=False), (size, size)))
    wells = geomm.Points(cells[::-1].T, rng.integers(2, size=_WELLS))
    grids = geomm.sample(model, _REALIZATIONS, hard_data=wells)
    # A chain of passes magnifies rounding into other channels, so these count by their statistics.
    curves = [[stats.two_point(g, 1, axis, size // 8) for axis in (0, 1)] for g in grids]
    results |= {"first training losses": losses, "wells": grids[:, *cells]}
    results["two-point functions"] = np.mean(curves, axis=0)
    times = {
        "a training step": seconds(lambda: training.train_step(problem, state), 20),
        "a realization": seconds(lambda: geomm.sample(model, _REALIZATIONS), 2) / _REALIZATIONS,
    }
    arrays = {name: np.asarray(result, float) for name, result in results.items()}
    return Work(arrays, {name: 1000 * time for name, time in times.items()})


def _differences(work: Work, cpu: Work) -> Table:
    """For each result, the norm of its difference over that of the CPU's, and its limit."""
    table = {}
    for name, reference in cpu.results.items():
        difference = np.linalg.norm(work.results[name] - reference) / np.linalg.norm(reference)
        table[name] = {"difference": float(difference), "limit": _LIMITS[name]}
    return table


def _check(values: cli.Values) -> None:
    check_whole("--size", values.size, 4 * _PATCH)
    settings: dict[str, Any] = {"batch": max(2, jax.device_count())}
    settings |= {name: values[name].value for name in ("effort", "steps", "width")}
    device = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    if jax.default_backend() == "cpu":
        cli.say("JAX sees no GPU or TPU, so this compares the CPU with itself.")
    with tempfile.TemporaryDirectory() as run:
        geomm.train(_EXEMPLAR, values.size, out=run, **settings)
        on_device = _work(run, values.size, settings)
        with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"):
            cpu = isolated(_work, run, values.size, settings, trains=True)[0]
    table = _differences(on_device, cpu)
    times = {f"ms on {device}": on_device.milliseconds, "ms on the CPU": cpu.milliseconds}
    cli.say(f"\n{markdown(table)}\n\n{markdown(times)}")
    if failed := [name for name, row in table.items() if not row["difference"] <= row["limit"]]:
        raise GeommError(
            f"These differ from the CPU's: {', '.join(failed)}. If they agree under "
            "JAX_DEFAULT_MATMUL_PRECISION=highest, the cause is the device's rounding."
        )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _check, arguments)


if __name__ == "__main__":
    sys.exit(main())
