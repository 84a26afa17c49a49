"""A user's Flax module as the generator of Algorithm 1."""

import dataclasses
import inspect
import re
from typing import Any

import jax
import jax.numpy as jnp
from flax import linen as nn
from jax import Array

from geomm.errors import GeommError
from geomm.grid import Shape, describe_size

# The images are kept within this, so that their logits are finite.
_EDGE = 1 - 1e-6


def title_of(module: nn.Module) -> str:
    """Its class and fields on one line, without the addresses of any functions among them."""
    return " ".join(re.sub(r" at 0x\w+|# attributes", "", repr(module)).split())


@dataclasses.dataclass(frozen=True)
class OwnNetwork:
    """The module takes (n, *latents) to (n, *shape, channels) images in [−1, 1].

    If it has an argument `train`, that is true while it trains. A folder stores only its `title`.
    """

    channels: int
    shape: Shape
    latents: Shape
    title: str
    module: Any = dataclasses.field(default=None, metadata={"stored": False})

    controls = None
    values_per_cell = 256

    @property
    def nugget(self) -> tuple[bool, ...]:
        return (True,) * self.channels

    @property
    def stride(self) -> Shape:
        return (1,) * len(self.shape)

    @property
    def coarsening(self) -> Shape:
        return (4,) * len(self.shape)

    @property
    def training_shapes(self) -> tuple[Shape, Shape]:
        return self.latents, self.shape

    def latent_shape(self, shape: Shape) -> Shape:
        if shape != self.shape:
            size = describe_size(self.shape)
            raise GeommError(f"Your generator makes only the size it was trained for, {size}.")
        return self.latents

    def _mode(self, train: bool) -> dict[str, bool]:
        takes_it = "train" in inspect.signature(self.module.__call__).parameters
        return {"train": train} if takes_it else {}

    def init(self, key: Array, z: Array, *, train: bool) -> Any:
        return self.module.init(key, z, **self._mode(train))

    def bind(self, weights: Any) -> Any:
        return self.module.bind(weights)

    def apply(self, weights: Any, z: Array, *, train: bool = False, mutable: Any = False) -> Any:
        """As Flax's, with logits in the place of the images."""
        result = self.module.apply(weights, z, mutable=mutable, **self._mode(train))
        images, statistics = result if mutable else (result, None)
        logits = jnp.arctanh(images.reshape(len(z), *self.shape, -1).clip(-_EDGE, _EDGE))
        return (logits, statistics) if mutable else logits

    def check(self, spread: int = 100) -> None:
        """Refuse a module whose images have another shape, or are not bounded.

        Latents with so wide a `spread` drive any linear layer beyond the bounds.
        """
        z = spread * jax.random.normal(jax.random.key(0), (2, *self.latents))
        images, weights = self.module.init_with_output(jax.random.key(0), z, **self._mode(True))
        wanted = (len(z), *self.shape, self.channels)
        if jnp.shape(images) not in (wanted, wanted[:-1] if self.channels == 1 else wanted):
            raise GeommError(
                f"From latents of shape {z.shape} the generator has to give images of shape "
                f"{wanted}, not {jnp.shape(images)}."
            )
        if "params" not in weights:
            raise GeommError("The generator has no parameters to train.")
        if not jnp.abs(images).max() <= 1:
            raise GeommError("The generator's images have to lie in [−1, 1]. End it with a tanh.")
