"""Small exemplars and settings that several test files share."""

import dataclasses
import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

from geomm.diffusion.survey import Surveyor

ROOT = Path(__file__).parent.parent
TINY = {"preset": "fast", "steps": 60, "width": 16, "patches": 16}
MULTIPASS = {"effort": "quick", "steps": 1200, "width": 24}
BRIEF = {"steps": 2, "width": 8}
TINY_FLAGS = [f"--{name}={value}" for name, value in TINY.items()]
# Without the parts that take longest to compile.
PLAIN = {"pattern_weight": 0, "two_point_weight": 0, "topology_weight": 0}
SMALL_PAPER = {"preset": "paper", "width": 2, "patch_size": 8, "patches": 8, "encoder_steps": 2}
# The gen command, saving all the time and slow enough to be stopped halfway.
SLOW_GEN = (
    "import signal, sys, time, geomm.loop, geomm.training.steps as t, experiments.gen as gen;"
    "signal.signal(signal.SIGINT, signal.default_int_handler);"
    "geomm.loop.SAVE_SECONDS = 0; step = t.train_step_in_place;"
    "t.train_step_in_place = lambda *a: time.sleep(0.1) or step(*a); sys.exit(gen.main())"
)


def smooth_field(shape, seed=0, width=3.0):
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), width, mode="wrap"
    )
    return field / field.std()


def blobs(shape=(47, 53), codes=(-1, 3), seed=0):
    fields = [smooth_field(shape, seed + i) for i in range(len(codes))]
    return np.array(codes)[np.argmax(fields, axis=0)]


def body_sizes(grid):
    """The cells in the body that each cell belongs to."""
    sizes = np.zeros(grid.shape, int)
    for code in np.unique(grid):
        labels = ndimage.label(grid == code)[0]
        sizes += np.where(labels > 0, np.bincount(labels.ravel())[labels], 0)
    return sizes


def python(*arguments, **options):
    """Start Python in the checkout, with its output captured."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process, status=0, seconds=300):
    try:
        output = process.communicate(timeout=seconds)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


# The shared model of the default generator, and what it learnt. Its grid has 32×32 cells.
BLOBS, BLOBS_EXEMPLAR = ROOT / "tests" / "models" / "blobs", blobs((200, 200), (2, 5))


# The same of three facies and a continuous variable, on 16×20 cells.
MIXED = ROOT / "tests" / "models" / "mixed"
# The same under controls: streaks that crowd towards the north, with a rotation and the trend y.
STREAKS_MODEL = ROOT / "tests" / "models" / "streaks"

NORTH = (np.arange(96)[:, None] + 0.5) / 96
# Streaks along x, which crowd towards the north.
STREAKS = 1 * (smooth_field((96, 96), width=(1.5, 8)) > 1.6 - 2.4 * NORTH)


def recoded(model, codes, shape):
    """A model of one variable of facies, with other codes and another size."""
    variable = dataclasses.replace(model.spec.variables[0], codes=tuple(map(float, codes)))
    return model.replace(spec=dataclasses.replace(model.spec, variables=(variable,), shape=shape))


def direction(grids):
    """The degrees clockwise from x along which grids change least."""
    dy, dx = np.gradient(ndimage.gaussian_filter(1.0 * grids, 1.5, axes=(-2, -1)), axis=(-2, -1))
    return np.degrees(np.arctan2(2 * np.nanmean(dx * dy), np.nanmean(dy * dy - dx * dx))) / 2


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("[!.]*") if file.is_file()}


def calibrate_briefly(patch):
    """For a model that is hardly trained: one turn in each rung, and only at its own passes."""
    brief = {"turns": (1, 1, 1), "other_passes": (), "unfitted_passes": ()}
    patch.setattr("geomm.diffusion.generator.Surveyor", functools.partial(Surveyor, **brief))
