"""Soft data and proportions for a multipass generator, as a tilt on each pass's estimate.

At a high level of noise the estimate is about the prior, so a tilt there moves the geology. At a
low one it would only thicken the bodies, so it fades.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from geomm.arrays import AnyArray, static
from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.data.variables import Variables, activate_groups
from geomm.patches import pool

_SMALLEST_PROBABILITY = 1e-6
_SCALINGS = 8
# The tilt is at half its strength at this share of the middle level of noise.
_HALF_STRENGTH = 0.7
_MAX_BIAS = 3
_PROPORTION_GAIN = 1.0
_SOFT_GAIN = 1.0


class Tilt(struct.PyTreeNode):
    """The maps' log odds, each zone's proportions, and each cell's zone or else −1."""

    odds: AnyArray | None
    proportions: AnyArray | None
    zones: AnyArray
    variables: Variables = static()
    network: Any = static()

    def strength(self, level: Any) -> Any:
        """From 1 at a high level of noise to 0 at none."""
        return 1 / (1 + (_HALF_STRENGTH * self.network.levels[1] / level) ** 2)

    def _pooled(self, field: Array, shift: Array, coarse: tuple[int, ...]) -> Array:
        canvas = jnp.zeros((*np.multiply(coarse, self.network.coarsening), field.shape[-1]))
        placed = lax.dynamic_update_slice(canvas, field.astype(jnp.float32), (*shift, 0))
        return pool(placed[None], self.network.coarsening)[0]

    def _one(self, estimate: Array, level: Array, shift: Array) -> Array:
        variable, span = facies_variable(self.variables, "Soft data")
        coarse, strength = estimate.shape[:-1], self.strength(level)

        def probabilities(logits: Array) -> Array:
            return (activate_groups((variable.width,), logits) + 1) / 2

        def as_logits(found: Array) -> Array:
            found = found.clip(_SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
            return jnp.log(found if variable.width > 1 else found / (1 - found)) / 2

        logits = as_logits((estimate[..., span] + 1) / 2)
        if self.odds is not None:
            # The odds are centred over the facies, and two facies share one logit.
            gain = _SOFT_GAIN * (1 if variable.width == 1 else 0.5)
            logits += gain * strength * self._pooled(self.odds[..., span], shift, coarse)
        if self.proportions is not None:
            weights = self._pooled(self.zones[..., None] >= 0, shift, coarse)
            # A block goes with the zone of its first cell, which is near enough for a tilt.
            places = zip(coarse, self.network.coarsening, shift, self.zones.shape, strict=True)
            firsts = jnp.ix_(*((jnp.arange(n) * c - s).clip(0, m - 1) for n, c, s, m in places))
            zones, target = self.zones[firsts].clip(0), self.proportions[:, -variable.width :]

            def total(field: Array) -> Array:
                rows = (field * weights).reshape(zones.size, -1)
                return jax.ops.segment_sum(rows, zones.ravel(), len(target))

            bias, size = jnp.zeros_like(target), total(jnp.ones(()))
            for _ in range(_SCALINGS):
                found = total(probabilities(logits + bias[zones])) / jnp.maximum(size, 1e-6)
                bias += (size > 0) * (as_logits(target) - as_logits(found))
            logits += (
                _PROPORTION_GAIN
                * strength
                * (weights > 0)
                * bias[zones].clip(-_MAX_BIAS, _MAX_BIAS)
            )
        return estimate.at[..., span].set(2 * probabilities(logits) - 1)

    @jax.jit
    def __call__(self, estimates: Array, level: Array, shifts: Array) -> Array:
        """A batch of pooled estimates, tilted."""
        return jax.vmap(self._one, (0, None, 0))(estimates, level, shifts)


def tilt_for(
    variables: Variables, network: Any, conditions: Conditions, shape: tuple[int, ...]
) -> Tilt | None:
    """The tilt, if the conditions ask for one."""
    if conditions.odds is None and conditions.proportions is None:
        return None
    table, zones = conditions.proportions, conditions.zones
    if table is not None:
        table, zones = np.atleast_2d(table), np.zeros(shape, np.int8) if zones is None else zones
        zones = zones if conditions.active is None else np.where(conditions.active, zones, -1)
    return Tilt(conditions.odds, table, zones, variables, network)
