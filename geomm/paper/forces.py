"""The force of wells and soft data on an image, shared by latent fitting and pixel optimisation."""

import jax.numpy as jnp
from jax import Array

from geomm.conditioning.conditions import Conditions, facies_variable
from geomm.exemplars.variables import Variables


def blur(field: Array, widths: Array, cut_off: int = 100) -> Array:
    """Spread each cell of (batch, *space, channels) into a Gaussian bump of height 1.

    Beyond the squared distance `cut_off` a bump is level, lest it become a slow denormal number.
    """
    for axis in range(1, field.ndim - 1):
        cells = jnp.arange(field.shape[axis])
        bumps = jnp.exp(
            -0.5 * jnp.minimum(jnp.square((cells[:, None] - cells) / widths[axis - 1]), cut_off)
        )
        field = jnp.moveaxis(jnp.tensordot(field, bumps, (axis, 0)), -1, axis)
    return field


def misfit(conditions: Conditions, channels: Array) -> Array:
    """How far each well's channels are from its datum, and 0 in every other cell."""
    if conditions.wells is None:
        return jnp.zeros_like(channels)
    return jnp.nan_to_num(conditions.wells - channels)


def soft_force(
    variables: Variables, conditions: Conditions, channels: Array, stiffness: int = 40
) -> Array:
    """The direction in which the maps and the proportions want each cell to change."""
    force = jnp.zeros_like(channels)
    active = 1.0 if conditions.target.active is None else conditions.target.active[..., None]
    if conditions.odds is not None:
        force += conditions.odds
    if conditions.proportions is not None:
        variable, span = facies_variable(variables, "Proportions")
        weights = jnp.ones(channels.shape[1:-1])[..., None] * active
        axes = tuple(range(1, channels.ndim - 1))
        found = ((channels[..., span] + 1) / 2 * weights).sum(axes, keepdims=True) / weights.sum()
        force = force.at[..., span].add(
            stiffness * (conditions.proportions[-variable.width :] - found)
        )
    return force * active
