"""What training needs to know of each kind of generator."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from geomm.conditioning.control_plan import ControlPlan
from geomm.conditioning.controls import Maps
from geomm.config import Config
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.scales import Scales
from geomm.grid import Shape
from geomm.losses import Terms
from geomm.model.generator import Generator

# The steps in which a learning rate rises, and the share of it that is left at the end.
RISE_STEPS, LAST_RATE = 30, 0.02


class Brief(NamedTuple):
    """What a generator is laid out for. `planned` has any controls."""

    config: Config
    exemplar: Exemplar
    scales: Scales
    shape: Shape
    planned: ControlPlan | None


def _no_terms(brief: Brief, generator: Any, maps: Maps, seed: int) -> tuple[np.ndarray, Terms]:
    return brief.exemplar.channels, Terms()


class Architecture(NamedTuple):
    """A value of the setting `network`.

    Attributes:
        compares_each_image: Its MMD is that of each image's patches, and not of the batch's.
        averaged: The model is a running mean of the trained weights.
        terms: The channels that realizations are to look like, and its own terms of the loss.
        warm_up: The share of the steps in which those act alone, given the names of the others.
        probed_one_in: The gradient of the histograms of patterns is taken at one in so many cells.
    """

    build: Callable[[Brief], Generator]
    optimizer: Callable[[Config], optax.GradientTransformation]
    compares_each_image: bool = False
    averaged: bool = True
    terms: Callable[[Brief, Any, Maps, int], tuple[np.ndarray, Terms]] = _no_terms
    warm_up: Callable[[Config, Collection[str]], float] = lambda config, terms: 0
    probed_one_in: int = 24


def is_hidden(path: Any, array: jax.Array) -> bool:
    """Muon takes each hidden convolution as a matrix, and leaves the rest to Adam."""
    return array.ndim > 1 and path[-2].key.startswith(("block", "narrow"))
