"""Train the default generators that the tests share: python tests/models/train.py NAME...

Train them again when the default's recipe changes. They are narrow and make few passes.
"""

import dataclasses
import shutil
import sys
from pathlib import Path

import numpy as np

import geomm
from geomm.model.model import calibrated, with_generator

sys.path.insert(0, str(Path(__file__).parent.parent))
from support import BLOBS_EXEMPLAR, STREAKS, blobs, smooth_field  # noqa: E402

MIXED = np.stack([blobs((128, 128), (0, 1, 2)), smooth_field((128, 128), 5)], axis=-1)
# Each one's exemplar, its passes, and its keywords of `train`.
MODELS = {
    "blobs": (BLOBS_EXEMPLAR, 12, {"size": 32, "steps": 4000, "width": 16}),
    "mixed": (geomm.Grid(MIXED, ("rock", "k")), 12, {"size": (16, 20), "steps": 2000, "width": 16}),
    "streaks": (STREAKS, 24, {"size": 96, "width": 32, "rotation": 30, "trend": "y"}),
}


def on_a_small_torus(model):
    """The tests' grids are small, and would be cut from images several times their size."""
    return with_generator(model, dataclasses.replace(model.spec.generator, torus=(48, 48)))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        exemplar, passes, keywords = MODELS[name]
        model = calibrated(on_a_small_torus(geomm.train(exemplar, **keywords).with_passes(passes)))
        shutil.rmtree(folder := Path(__file__).parent / name, ignore_errors=True)
        geomm.save_model(folder, model)
        (folder / ".lock").unlink()
        (folder / "checkpoints/0/model/commit_success.txt").write_text("")  # It has a local path.
