"""Speed and memory: sampling, the paper's preset beside PyTorch, hot paths and whole studies."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import geomm
from experiments import sample
from experiments.bench import forecasts, peers
from experiments.bench.measure import Table, isolated, seconds, timed
from geomm import devices, pixels, sampling, training
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.request import Request
from geomm.diffusion import tiling
from geomm.diffusion.generator import diffusion_of
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar
from geomm.field.target import Target
from geomm.grid import Shape, describe_size
from geomm.io.fields.geometry import from_corners
from geomm.io.files import write_npy_stream
from geomm.model import winograd
from geomm.pixels import planning
from geomm.training import denoising, steps
from geomm.training.state import Problem, State

Work = Callable[[], Any]


def _repeating(step: Callable[[Any, Any], tuple[Any, Any]], fixed: Any, state: Any) -> Work:
    def work() -> Any:
        nonlocal state
        state, info = step(fixed, state)
        return state, info

    return work


def _paper_in_geomm(exemplar: Exemplar) -> dict[str, Work]:
    problem, state = training.init(exemplar, 256, preset="paper", encoder_steps=1)
    model = jax.device_put(training.to_model(problem, state))
    design = planning.design(exemplar, 256, "paper", {})
    stage = planning.published_stage(design, problem.terms["mmd"], Conditions.none(design.shape))
    return {
        "training step": _repeating(steps.train_step_in_place, problem, state),
        "sampling 4": lambda: geomm.sample(model, 4),
        "pixel step": _repeating(pixels.train_step, stage, pixels.init(stage)),
    }


def _paper_in_torch(exemplar: Exemplar) -> dict[str, Work]:
    import torch

    from experiments import torch_paper as paper

    image = torch.tensor(exemplar.channels[..., 0])
    h = paper.encoder()
    g = paper.generator()
    cells = torch.randn(1, 1, 256, 256, requires_grad=True)
    amsgrad, adam = torch.optim.Adam(g.parameters(), amsgrad=True), torch.optim.Adam([cells], 0.01)

    def sample() -> Any:
        with torch.no_grad():
            return g.eval()(torch.randn(4, 256, 1, 1)).numpy()

    return {
        "training step": lambda: paper.step(
            amsgrad, g.train()(torch.randn(4, 256, 1, 1)), image, h, 1e-8
        ),
        "sampling 4": sample,
        "pixel step": lambda: paper.step(adam, cells.tanh(), image, h, 0),
    }


def paper(exemplar: Exemplar) -> Table:
    """The paper's 256 network. The two versions take turns, so that a noisy machine hits both."""
    versions = {"geomm s": _paper_in_geomm(exemplar)}
    if peers.installed("torch"):
        versions["PyTorch s"] = _paper_in_torch(exemplar)
    table = {}
    for task, repeats in (("training step", 1), ("sampling 4", 2), ("pixel step", 5)):
        rounds = [[seconds(works[task], repeats) for works in versions.values()] for _ in range(2)]
        times = np.median(rounds, axis=0)
        table[task] = dict(zip(versions, times, strict=True))
        table[task] |= {"ratio": times[1] / times[0]} if len(times) > 1 else {}
    return table


def _operations(function: Any, arguments: tuple, static: tuple) -> float:
    """XLA's count for the program as written, less running sums, which it counts as quadratic."""
    with mock.patch.object(jnp, "cumsum", lambda array: array):
        fresh = jax.jit(lambda *arguments: function.__wrapped__(*arguments, *static))
        return fresh.lower(*arguments).cost_analysis()["flops"]  # type: ignore[index]


def _rate(
    function: Any, *arguments: Any, static: tuple = (), each_core: bool = False, calls: int = 20
) -> dict[str, float]:
    """The rate of the operations done, and of those that convolving directly would need."""
    compiled, compiling = timed(function.lower(*arguments, *static).compile)
    run = devices.on_each_core if each_core else map

    def call(_: int) -> None:
        jax.block_until_ready(compiled(*arguments))

    time = seconds(lambda: list(run(call, range(calls))), 3) / calls
    with mock.patch.object(winograd, "pays", lambda channels: False):
        direct = _operations(function, arguments, static)
    return {
        "compile s": compiling,
        "ms": 1e3 * time,
        "GFLOP/s": _operations(function, arguments, static) / time / 1e9,
        "direct GFLOP/s": direct / time / 1e9,
    }


@jax.jit
def _warm_up_gradient(problem: Problem, state: State) -> Any:
    slope = jax.grad(denoising.loss, has_aux=True)
    return slope(state.weights["params"], problem, state, state.key)[0]


def hot_paths(exemplar: Exemplar, shape: Shape, run: str) -> Table:
    """The generator's gradient and pass, and a pixel step, beside a large matrix product."""
    model = jax.device_put(geomm.load_model(run))
    matrix = jnp.ones((2048, 2048))
    stage = pixels.stages(exemplar, shape)[-1]
    problem, state = training.init(exemplar, shape)
    x = jnp.asarray(model.latents(3, shape)[:, 0])
    denoiser = diffusion_of(model).denoiser(model.weights, ())
    one_pass: tuple = (denoiser, x, np.float32(1), {}, np.zeros(len(shape), int))
    table = {
        "2048² matrix product": _rate(jax.jit(jnp.matmul), matrix, matrix),
        "warm-up gradient": _rate(_warm_up_gradient, problem, state),
        "one pass, 3 grids a core": _rate(
            tiling.one_tile, *one_pass, static=(x.shape[1:-1], "mean"), each_core=True
        ),
        "finest pixel step": _rate(pixels.train_step, stage, pixels.init(stage)),
    }
    peak = table["2048² matrix product"]["GFLOP/s"]
    return {
        name: row | {"share": row["GFLOP/s"] / peak, "direct share": row["direct GFLOP/s"] / peak}
        for name, row in table.items()
    }


def sampling_times(
    exemplar: Exemplar,
    shape: Shape,
    run: str,
    counts: list[int],
    trained: dict[str, float],
    wells: int = 100,
) -> Table:
    """A realization at each number of passes, with wells, and by DeeSse. They take turns.

    `trained` has the cost of the training, if that was timed.
    """
    model = geomm.load_model(run)
    n = 24
    known = forecasts.draw_wells(geomm.sample(model, 1, shape, seed=1)[0], wells, 0)
    works: dict[str, tuple[Work, int]] = {
        "default": (lambda: geomm.sample(model, n, shape), n),
        f"{wells} wells": (lambda: geomm.sample(model, n, shape, hard_data=known), n),
    }
    for count in counts:
        with_passes = functools.partial(geomm.sample, model, n, shape, passes=count)
        works[f"{count} passes"] = with_passes, n
    for work, _ in works.values():
        work()
    if peers.installed("geone") and exemplar.variables[0].codes:
        works["DeeSse"] = (lambda: peers.deesse(exemplar.values, 3, shape, 0), 3)
    rounds = [[timed(work)[1] / each for work, each in works.values()] for _ in range(3)]
    times = dict(zip(works, np.median(rounds, axis=0), strict=True))
    table = {
        name: {"ms": 1e3 * time}
        | ({"× DeeSse": times["DeeSse"] / time} if "DeeSse" in times else {})
        for name, time in times.items()
    }
    if trained and "DeeSse" in times:
        trained = trained | {"in DeeSse's realizations": trained["training s"] / times["DeeSse"]}
    return table | ({"training": trained} if trained else {})


def _stream(run: str, n: int, shape: Shape, wells: int) -> float:
    model = geomm.load_model(run)
    data = Request()
    if wells:  # Their logs are the columns of one section.
        plan = np.random.default_rng(0).integers(shape[-2:], size=(wells, 2))
        logs = geomm.sample(model, 1, (shape[0], 1, wells))[0, :, 0].T
        places = [(x, y, z) for y, x in plan.tolist() for z in range(shape[0])]
        data = Request(hard_data=geomm.Points(np.array(places), logs.ravel()))

    def work() -> None:
        conditions = data.conditions(model.spec.variables, Target.plain(shape))
        write_npy_stream(f"{folder}/all.npy", n, sampling.stream(model, n, 0, conditions))

    with tempfile.TemporaryDirectory() as folder:
        return timed(work)[1]


def field(run: str, ndim: int) -> Table:
    """Field-size requests streamed to disk, each beside one of a tenth of its cells."""
    requests: list[tuple[int, Shape, int]] = [(1, (40, 160, 160), 20), (1, (100, 320, 320), 200)]
    if ndim == 2:
        requests = [(1, (n, n), 0) for n in (2590, 8192)]
        requests += [(n, (256, 256), 0) for n in (100, 1000)]
    table = {}
    for n, shape, wells in requests:
        time, peak = isolated(_stream, run, n, shape, wells)
        title = f"{n:,} of {describe_size(shape)}" + (f", {wells} wells" if wells else "")
        table[title] = {"s": time, "ns a cell": 1e9 * time / n / np.prod(shape), "GB": peak}
    return table


def _top(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 2000 + 60 * np.sin(x / 2500) * np.cos(y / 3000)


def _write_field(
    folder: Path,
    shape: tuple[int, ...] = (320, 320, 100),
    cell: tuple[float, ...] = (50.0, 50.0, 1.0),
    wells: int = 200,
    throw: float = 12.0,
) -> None:
    """A folded grid with a fault, and wells that are logged every half metre at up to 70°."""
    nx, ny, nz = shape
    rng = np.random.default_rng(0)
    nodes = np.moveaxis(np.indices((nx + 1, ny + 1)), 0, -1) * cell[:2]
    tops = np.lib.stride_tricks.sliding_window_view(_top(*nodes.T).T, (2, 2))
    tops = tops + throw * (np.arange(nx) >= nx // 2).reshape(-1, 1, 1, 1)
    depths = tops[:, :, None].astype("f4") + np.arange(nz + 1, dtype="f4")[:, None, None] * cell[2]
    from_corners(nodes, depths, np.ones(shape, bool)).to_file(folder / "grid.roff")
    rows = []
    for well in range(wells):
        head = rng.uniform(0.05, 0.95, 2) * nodes[-1, -1]
        tilt = np.radians(rng.uniform(10, 70))
        along = np.arange(0, nz * cell[2] / np.cos(tilt), 0.5)
        turn = rng.uniform(0, 2 * np.pi)
        x, y = head[:, None] + np.outer([np.cos(turn), np.sin(turn)], along * np.sin(tilt))
        down = along * np.cos(tilt)
        facies = rng.choice(3, nz + 1, p=(0.5, 0.45, 0.05))[(down / 4).astype(int)]
        scatter = np.interp(down, np.arange(nz), rng.normal(size=nz))
        poro = np.array([0.1, 0.25, 0.18])[facies] + 0.02 * scatter
        perm = 10 ** (14 * poro + 0.2 * rng.normal(size=len(poro)))
        rows.append(np.c_[well + 0 * x, x, y, -_top(*head) - down, facies, poro, perm])
    header = "well,x,y,z,facies,poro,perm"
    np.savetxt(folder / "wells.csv", np.concatenate(rows), "%.9g", ",", header=header, comments="")


def _row(*flags: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        (status, peak), seconds = timed(lambda: isolated(sample.main, [*flags, f"--out={out}"]))
    if status:
        raise GeommError("The study did not run.")
    return {"s": seconds, "peak GB": peak}


def measure(reek: Path) -> Table:
    """Each is the command `sample` in a fresh process, with properties, summary and report."""
    table = {"Reek, 100 realizations": _row(f"--study={reek / 'study.toml'}")}
    with tempfile.TemporaryDirectory() as scratch:
        isolated(_write_field, Path(scratch))
        flags = [f"--run={reek / 'ensemble'}", f"--like={scratch}/grid.roff", "--format=roff"]
        flags += [f"--hard_data={scratch}/wells.csv", "--connected_to=0,1", "--samples=2"]
        flags += ["--in_cells", "--exemplar_map=0"]
        flags += [f"--{key}=none" for key in ("zones", "curve", "columns", "rock", "contact")]
        table["ten million cells, 200 wells, 2 realizations"] = _row(*flags)
    return table
