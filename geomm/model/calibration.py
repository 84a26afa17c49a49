"""What gives a generator the exemplar's histogram, over many realizations."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from geomm.arrays import interpolate
from geomm.conditioning.proportions import proportion_bias
from geomm.exemplars.variables import LEVELS, Variables, channel_count, score_logits, spans

# A seed that no user is likely to take.
SEED = 2**31 - 1
# The first shares no factor with any stride, so every place in the lattice is seen. In 3D it runs
# through the flattened cells, since every fifth layer can be in step with the beds.
_THINNING, _FLAT_THINNING = 5, 23


class Calibration(struct.PyTreeNode):
    """What is fitted to a generator's own realizations once it is trained.

    Attributes:
        tables: For each variable, a bias on the logits of its facies, or a monotone map of them.
            There are none before the fit.
        parts: The arrays of a diffusion model's witness, by name.
        passes: The calibrations for several counts of passes.
    """

    tables: tuple[Any, ...] = ()
    parts: dict[str, Any] = struct.field(default_factory=dict)
    passes: dict[str, "Calibration"] | None = None

    def apply(self, variables: Variables, logits: Array) -> Array:
        """The network's logits under the tables."""
        parts = [
            logits[..., span] + table if variable.codes else interpolate(logits[..., span], *table)
            for (variable, span), table in zip(spans(variables), self.tables, strict=False)
        ]
        return jnp.concatenate(parts, axis=-1) if parts else logits

    def at(self, passes: int) -> Self:
        """The same for a count of passes. Between two known ones it goes by the logarithm."""
        if not self.passes:
            return self
        counts = sorted(self.passes, key=int)
        place = np.interp(np.log(passes), np.log([int(c) for c in counts]), range(len(counts)))
        below, above = (self.passes[counts[int(f(place))]] for f in (np.floor, np.ceil))
        between = jax.tree.map(lambda a, b: a + np.float32(place % 1) * (b - a), below, above)
        return between.replace(passes=self.passes)

    def named(self) -> dict[str, Any]:
        """Its arrays by the names under which they are stored."""
        tables = {f"variable{index}": table for index, table in enumerate(self.tables)}
        ladder = {count: each.named() for count, each in (self.passes or {}).items()}
        return self.parts | tables | ({"passes": ladder} if ladder else {})

    @classmethod
    def from_named(cls, named: dict[str, Any]) -> Self:
        """The inverse of `named`."""
        parts = {name: part for name, part in named.items() if not name.startswith("variable")}
        tables = tuple(named[f"variable{index}"] for index in range(len(named) - len(parts)))
        ladder = {n: Calibration.from_named(each) for n, each in parts.pop("passes", {}).items()}
        return cls(tables, parts, ladder or None)


def _thinned(image: np.ndarray) -> np.ndarray:
    if image.ndim == 4:
        return image.reshape(-1, image.shape[-1])[::_FLAT_THINNING].copy()
    return image[::_THINNING, ::_THINNING].copy()


def tables_for(
    variables: Variables, images: Iterable[np.ndarray], most_values: int = 2**21
) -> tuple[np.ndarray, ...]:
    """`Calibration.tables` for images of uncalibrated logits."""
    channels = channel_count(variables)
    tables = []
    logits = np.reshape(list(map(_thinned, images)), (-1, channels))[: most_values // channels]
    for variable, span in spans(variables):
        if variable.codes:
            tables.append(proportion_bias(logits[:, span], variable.proportions))
        else:
            raw = np.quantile(logits[:, span], np.linspace(0, 1, LEVELS))
            tables.append(np.stack([raw, score_logits(variable.scores)]).astype(np.float32))
    return tuple(tables)
