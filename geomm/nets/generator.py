"""The protocol of a generator, through which training, sampling and conditioning use it."""

from collections.abc import Mapping
from typing import Any, Protocol

from jax import Array

from geomm.grid import Shape
from geomm.nets.controls import Controls

# Maps that a generator is told beside its latents, by name, each (batch, *space, channels).
Inputs = Mapping[str, Array]


class Generator(Protocol):
    """A Flax module from latents to logits. Its fields are its layout, which a run stores.

    Calling it as `(z, inputs=None, *, train=False)` gives (batch, *space, channels) logits.
    """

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
    def fixed_shape(self) -> Shape | None:
        """The one shape that it makes, or None if it is stationary and makes any.

        A stationary generator trains on periodic images, samples by tiles and is calibrated.
        """

    @property
    def training_shapes(self) -> tuple[Shape, Shape]:
        """The shapes of the latents and of the image under `train=True`."""

    @property
    def values_per_cell(self) -> float:
        """About how many activations its gradient keeps for each cell of the output."""

    @property
    def passes(self) -> int:
        """How often it runs on a draft of its own, or 0 if it has no draft.

        A generator with passes takes the inputs "known", with NaN for the cells that are not,
        "tilt", which favours each channel by so much, and the features of its "controls".
        """

    @property
    def controls(self) -> Controls | None:
        """The controls that it takes, if any."""

    def latent_shape(self, shape: Shape) -> Shape:
        """The latents that cover `shape`, wherever it is shifted within one stride."""

    def init(self, *arguments: Any, **options: Any) -> Any:
        """Flax's."""

    def bind(self, *arguments: Any, **options: Any) -> Any:
        """Flax's."""

    def apply(self, *arguments: Any, **options: Any) -> Any:
        """Flax's."""
