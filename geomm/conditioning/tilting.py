"""Soft data and proportions for a multipass generator, as an exponential tilt of its prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from geomm.arrays import AnyArray, static
from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.data.variables import Variables, channel_count
from geomm.grid import Shape
from geomm.model.model import Model
from geomm.patches import pool

_SOFT_GAIN = 2.0
# The tilt for proportions starts from their distance to the exemplar's, and learns from the error
# of each pass. Both gains are over the model's response, and the second is shared among the passes.
_FIRST_GAIN, _FEEDBACK_GAIN = 0.8, 3.5


class Push(NamedTuple):
    """λ on each member's blocks, with their target channels and zones, where those are given."""

    field: Array
    targets: Array | None
    zones: Array | None


class Tilt(struct.PyTreeNode):
    """The maps' log odds, each zone's proportions as channels, and each cell's zone or else −1."""

    odds: AnyArray | None
    targets: AnyArray | None
    zones: AnyArray | None
    response: AnyArray
    variables: Variables = static()
    network: Any = static()

    def _pooled(self, field: Array, shift: Array, coarse: Shape) -> Array:
        canvas = jnp.zeros((*np.multiply(coarse, self.network.coarsening), field.shape[-1]))
        placed = lax.dynamic_update_slice(canvas, field.astype(jnp.float32), (*shift, 0))
        return pool(placed[None], self.network.coarsening)[0]

    @property
    def _facies(self) -> np.ndarray:
        """1 in the channels of the facies, and 0 in the others."""
        chosen = np.zeros(self.network.channels, np.float32)
        chosen[facies_variable(self.variables, "Soft data")[1]] = 1
        return chosen

    def _first(self, draft: Array, shift: Array) -> Push:
        field, coarse = jnp.zeros_like(draft), draft.shape[:-1]
        if self.odds is not None:
            # The odds are centred over the facies, and two facies share one channel.
            gain = _SOFT_GAIN * (1 if self._facies.sum() == 1 else 0.5)
            field += gain * self._pooled(jnp.asarray(self.odds), shift, coarse)
        if self.targets is None or self.zones is None:
            return Push(field, None, None)
        # A block goes with the zone at its centre, and one of the margin with the nearest cell's.
        sides, block = np.array(self.zones.shape), np.array(self.network.coarsening)
        period, margin = coarse * block, (coarse * block - sides) // 2
        centres = jnp.moveaxis(jnp.indices(coarse), 0, -1) * block + block // 2 - shift
        centres = (centres + margin) % period - margin
        nearest = centres.clip(0, sides - 1)
        zones = jnp.asarray(self.zones)[*jnp.moveaxis(nearest, -1, 0)].astype(jnp.int32)
        usual = np.array(self.network.mean, np.float32)
        targets = jnp.where(zones[..., None] >= 0, jnp.asarray(self.targets)[zones], usual)
        field += _FIRST_GAIN * self._facies * (targets - usual) / self.response
        return Push(field, targets, jnp.where((centres == nearest).all(axis=-1), zones, -1))

    @jax.jit
    def first(self, drafts: Array, shifts: Array) -> Push:
        """The push on a batch before its first pass."""
        return jax.vmap(self._first)(drafts, shifts)

    @jax.jit
    def after(self, push: Push, estimates: Array) -> Push:
        """The push for the next pass: harder in each zone whose proportions are still off."""
        if self.targets is None or push.targets is None or push.zones is None:
            return push
        count = len(self.targets) + 1

        def mean_error(errors: Array, zones: Array) -> Array:
            rows = jnp.column_stack([errors.reshape(zones.size, -1), jnp.ones(zones.size)])
            sums = jax.ops.segment_sum(rows, zones.ravel() + 1, count).at[0].set(0)
            return (sums[:, :-1] / jnp.maximum(sums[:, -1:], 1))[zones + 1]

        errors = jax.vmap(mean_error)(self._facies * (push.targets - estimates), push.zones)
        gain = _FEEDBACK_GAIN / self.network.passes / self.response
        return push._replace(field=push.field + gain * errors)


def tilt_for(model: Model, conditions: Conditions, shape: Shape) -> Tilt | None:
    """The tilt, if the conditions ask for one."""
    variables, network = model.spec.variables, model.spec.network
    response = model.calibration.get("response", np.ones(network.channels, np.float32))
    if conditions.proportions is None:
        odds = conditions.odds
        return None if odds is None else Tilt(odds, None, None, response, variables, network)
    variable, span = facies_variable(variables, "Proportions")
    table = np.atleast_2d(conditions.proportions)
    targets = np.zeros((len(table), channel_count(variables)), np.float32)
    targets[:, span] = 2 * table[:, -variable.width :] - 1
    zones = np.zeros(shape, np.int8) if conditions.zones is None else conditions.zones
    zones = zones if conditions.active is None else np.where(conditions.active, zones, -1)
    return Tilt(conditions.odds, targets, zones, response, variables, network)
