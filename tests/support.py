"""Small exemplars and settings that several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

ROOT = Path(__file__).parent.parent
TINY = {"preset": "fast", "steps": 60, "width": 16, "patches": 16}
MULTIPASS = {"effort": "quick", "steps": 400, "width": 24, "patches": 16, "pattern_weight": 0}
BRIEF = {"steps": 2, "width": 8, "patches": 4, "pattern_weight": 0, "two_point_weight": 0}
TINY_FLAGS = [f"--{name}={value}" for name, value in TINY.items()]
# Without the parts that take longest to compile.
PLAIN = {"pattern_weight": 0, "two_point_weight": 0, "topology_weight": 0}
SMALL_PAPER = {"preset": "paper", "width": 2, "patch_size": 8, "patches": 8, "encoder_steps": 2}
# The gen command, saving all the time and slow enough to be stopped halfway.
SLOW_GEN = (
    "import signal, sys, time, geomm.loop, geomm.training.algorithm1 as t, experiments.gen as gen;"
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
