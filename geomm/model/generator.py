"""The protocols through which training, sampling and storing use every kind of generator."""

import abc
import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np
import optax
from jax import Array

from geomm.conditioning.conditions import Conditions
from geomm.conditioning.controls import ControlPlan, Controls, Maps
from geomm.config import Config
from geomm.drawing.drawings import Drawn
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.scales import Scales
from geomm.grid import Shape
from geomm.losses import Terms
from geomm.model.calibration import Calibration

# A `geomm.Model`. That holds a generator, so its module imports this one.
Model = Any
# The logits of a model's first n realizations of a shape and a seed.
Images = Callable[[Model, int, Shape, int], Iterable[np.ndarray]]


class Network(Protocol):
    """A Flax module. Its fields are its layout, which a run stores."""

    @property
    def channels(self) -> int:
        """The channels of the output."""

    @property
    def nugget(self) -> tuple[bool, ...]:
        """For each channel, whether it is free to vary from cell to cell."""

    @property
    def coarsening(self) -> Shape:
        """The block of cells that its finest features stand for."""

    @property
    def stride(self) -> Shape:
        """The period of its lattice along each axis. A realization is shifted within it."""

    @property
    def controls(self) -> Controls | None:
        """The controls that it takes, if any."""

    def bind(self, *arguments: Any, **options: Any) -> Any:
        """Flax's."""


@dataclasses.dataclass(frozen=True)
class Generator(abc.ABC):
    """A network, and the way from latents to logits through it. A run stores its fields."""

    network: Network

    @property
    @abc.abstractmethod
    def training_shapes(self) -> tuple[Shape, Shape]:
        """The shapes of the latents and of the image in training."""

    @property
    @abc.abstractmethod
    def values_per_cell(self) -> float:
        """About how many activations its gradient keeps for each cell of the output."""

    @property
    @abc.abstractmethod
    def reach(self) -> Shape:
        """The cells along each axis beyond which its geology is all but independent."""

    @property
    def draws_facies(self) -> bool:
        """Whether each cell's logits hold a random draw."""
        return False

    @abc.abstractmethod
    def latent_shape(self, shape: Shape) -> Shape:
        """The latents that cover `shape` wherever it is shifted. It refuses one it cannot make."""

    @abc.abstractmethod
    def init(self, key: Array) -> Any:
        """Fresh weights."""

    @abc.abstractmethod
    def training_logits(self, weights: Any, z: Array, controls: Any) -> tuple[Array, dict]:
        """A batch of training images, and the weights' new running statistics."""

    @abc.abstractmethod
    def logits(self, model: Model, z: Any, shifts: Any, conditions: Conditions) -> Array:
        """(n, *shape, channels) calibrated logits, for (n, ...) latents and (n, ndim) shifts."""

    @abc.abstractmethod
    def realizations(
        self, model: Model, numbers: range, seed: int, conditions: Conditions
    ) -> Iterator[np.ndarray]:
        """Those of a seed: logits if the conditions have data, and else codes and units."""

    @abc.abstractmethod
    def sampling_values(self, conditions: Conditions) -> float:
        """About how many numbers one realization needs. It refuses conditions it cannot take."""

    def own_images(self, model: Model, n: int, shape: Shape, seed: int) -> Iterable[np.ndarray]:
        """The `Images` that its calibration needs."""
        return ()

    def calibration_images(self, model: Model) -> int:
        """How many of them."""
        return 0

    def calibrate(self, model: Model, images: Images) -> Calibration:
        """Its calibration. By default it has none."""
        return Calibration()

    def maps_given_wells(self, model: Model, conditions: Conditions) -> Maps | None:
        """The maps of the model's controls, where hard data have their say in them."""
        return model.controls

    def smooth(self) -> Self:
        """The same without any random choice of a cell's facies, which has no gradient."""
        return self

    def with_passes(self, passes: int) -> Self:
        """The same network, run another number of times."""
        raise GeommError("Only a model of the multipass preset makes passes.")


# The steps in which a learning rate rises, and the share of it that is left at the end.
RISE_STEPS, LAST_RATE = 30, 0.02


class Brief(NamedTuple):
    """What a generator is laid out for. `planned` has any controls.

    A denoiser may learn from windows that are `warped`, or have patches erased. Parts of the
    exemplar that are `drawn` can be drawn again, and then need no warps.
    """

    config: Config
    exemplar: Exemplar
    scales: Scales
    shape: Shape
    planned: ControlPlan | None
    warped: bool = True
    drawn: tuple[Drawn, ...] = ()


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
    warm_up: Callable[[Collection[str]], float] = lambda terms: 0
    probed_one_in: int = 24


def is_hidden(path: Any, array: jax.Array) -> bool:
    """Muon takes each hidden convolution as a matrix, and leaves the rest to Adam."""
    return array.ndim > 1 and path[-2].key.startswith(("block", "narrow"))
