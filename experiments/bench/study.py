"""Time and memory of whole studies after their training: Reek, and ten million cells."""

import tempfile
from pathlib import Path

import numpy as np

from experiments import sample
from experiments.bench.measure import Table, isolated, timed
from geomm.errors import GeommError
from geomm.io.fields.geometry import from_corners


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
    (nx, ny, nz), rng = shape, np.random.default_rng(0)
    nodes = np.moveaxis(np.indices((nx + 1, ny + 1)), 0, -1) * cell[:2]
    tops = np.lib.stride_tricks.sliding_window_view(_top(*nodes.T).T, (2, 2))
    tops = tops + throw * (np.arange(nx) >= nx // 2).reshape(-1, 1, 1, 1)
    depths = tops[:, :, None].astype("f4") + np.arange(nz + 1, dtype="f4")[:, None, None] * cell[2]
    from_corners(nodes, depths, np.ones(shape, bool)).to_file(folder / "grid.roff")
    rows = []
    for well in range(wells):
        head, tilt = rng.uniform(0.05, 0.95, 2) * nodes[-1, -1], np.radians(rng.uniform(10, 70))
        along, turn = np.arange(0, nz * cell[2] / np.cos(tilt), 0.5), rng.uniform(0, 2 * np.pi)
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
        flags += ["--in_cells", "--exemplar_map=0", "--zones=", "--curve=", "--columns=", "--rock="]
        table["ten million cells, 200 wells, 2 realizations"] = _row(*flags)
    return table
