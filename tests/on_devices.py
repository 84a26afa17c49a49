"""Run by test_devices.py: a few steps of everything, on as many simulated devices as it is told."""

import sys

import jax
import numpy as np
from support import BRIEF, SMALL_PAPER, TINY, blobs

import geomm
from geomm import pixels, training
from geomm.runs import store
from geomm.training.state import uncalibrated


def results(saved_model):
    arrays = {}
    for name, options in (
        ("fast", TINY | {"batch": 4}),
        ("paper", SMALL_PAPER),
        ("multipass", BRIEF | {"batch": 2}),
    ):
        problem, state = training.init(blobs(), 16 if name == "paper" else 40, **options)
        for _ in range(2):
            state, info = training.train_step(problem, state)
        arrays |= store.flatten({name: {"info": info, "weights": state.weights}})
    arrays["passes"] = geomm.sample(uncalibrated(problem, state), 9, passes=2)
    stage = pixels.stages(blobs(), 24, patches=32)[0]
    state, arrays["pixel loss"] = pixels.train_step(stage, pixels.init(stage, members=range(8)))
    model = geomm.load_model(saved_model)
    arrays["samples"] = geomm.sample(model, 11)
    arrays["conditional"] = geomm.sample(model, 2, hard_data=geomm.Points([[5, 5]], [3]))
    return arrays, len(state.pixels.sharding.device_set)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    arrays, used = results(sys.argv[2])
    assert used == int(sys.argv[1])
    np.savez(sys.argv[3], **arrays)
