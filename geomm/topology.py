"""A loss on the Euler characteristic of each facies: its bodies, less the loops within them.

A broken channel changes a few cells, which patches hardly notice, but it changes the flow. The
Euler characteristic χ counts such faults, and is still a sum over 2×2[×2] windows. It changes
only where a peak or a saddle of the logits crosses the threshold, so its gradient acts there.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax

from geomm.grid import Shape, centre
from geomm.objective import static
from geomm.patches import pool
from geomm.scales import WINDOW_CELLS
from geomm.variables import Variables, facies_scores, spans

_MAX_PRESSURE = 10.0


def euler_density(fields: Array) -> Array:
    """Each cell's part of χ for periodic (batch, *space, facies) indicators, joined by faces."""
    terms = [(1, fields)]
    for axis in range(1, fields.ndim - 1):
        terms += [(-sign, jnp.minimum(term, jnp.roll(term, -1, axis))) for sign, term in terms]
    return sum(sign * term for sign, term in terms)  # type: ignore[return-value]


def _leads(variables: Variables, logits: Array) -> Array:
    """How far each facies is ahead of its nearest rival."""
    leads = []
    for variable, span in spans(variables):
        if variable.codes:
            scores = jnp.unstack(facies_scores(logits[..., span]), axis=-1)
            best, second = scores[0], jnp.full_like(scores[0], -jnp.inf)
            for score in scores[1:]:
                best, second = (
                    jnp.maximum(best, score),
                    jnp.maximum(second, jnp.minimum(best, score)),
                )
            gain = 0.5 if variable.width == 1 else 1
            leads += [gain * (score - jnp.where(score == best, second, best)) for score in scores]
    return jnp.stack(leads, axis=-1)


def _indicators(variables: Variables, channels: Array, block: Shape) -> Array:
    """The majority facies of each block, which passes over single specks."""
    tie_break = 1e-3 * jnp.arange(1, channels.shape[-1] + 1) / channels.shape[-1]
    return 1.0 * (_leads(variables, pool(channels, block) + tie_break) > 0)


class Topology(struct.PyTreeNode):
    """The exemplar's χ for each block of cells and facies, and the scale of its errors."""

    target: Array
    scale: Array
    variables: Variables = static()
    block: Shape = static()

    def excess(self, sharp: Array) -> Array:
        """By how much periodic images of nearest facies exceed the target, from −2 to 2."""
        density = euler_density(_indicators(self.variables, sharp, self.block))
        return (
            (density.reshape(-1, len(self.target)).mean(axis=0) - self.target) / self.scale
        ).clip(-2, 2)

    def adjust(self, pressure: Array, sharp: Array, gain: float = 0.03) -> Array:
        """The pressure on each facies, which builds up for as long as there is an excess."""
        return (pressure + gain * self.excess(sharp)).clip(-_MAX_PRESSURE, _MAX_PRESSURE)

    def loss(self, logits: Array, pressure: Array) -> Array:
        """A value whose gradient relieves the pressure, and lowers the peaks that make specks.

        Too high a χ is mended by raising saddles in a facies that forms a network, and by lowering
        peaks in one that forms separate bodies. Too low a χ is mended by lowering saddles.
        """
        leads = _leads(self.variables, pool(logits, self.block))
        fixed = lax.stop_gradient(leads)
        saddle = jnp.minimum(jax.grad(lambda fields: euler_density(fields).sum())(fixed), 0)
        rivals = [
            jnp.roll(fixed, step, axis) for axis in range(1, leads.ndim - 1) for step in (-1, 1)
        ]
        peak = fixed > functools.reduce(jnp.maximum, rivals)
        on_peaks = jnp.where(self.target > 0, jnp.maximum(pressure, 0), 0)
        push = (pressure - on_peaks) * saddle + (0.5 + on_peaks / 4) * peak
        return (push * jax.nn.sigmoid(leads / 2)).mean()


def _summary(densities: Array, variables: Variables, block: Shape) -> Topology:
    densities = densities.reshape(-1, densities.shape[-1])
    target, activity = jnp.nan_to_num(
        jnp.nanmean(jnp.stack([densities, jnp.abs(densities)]), axis=1)
    )
    return Topology(target, jnp.abs(target) + 0.02 * activity + 1e-5, variables, block)


def of_images(variables: Variables, sharp: Array, block: Shape) -> Topology:
    """The topology that these images have, for holding on to it while they change."""
    return _summary(euler_density(_indicators(variables, sharp, block)), variables, block)


@functools.partial(jax.jit, static_argnums=(0, 2))
def measure(variables: Variables, channels: np.ndarray, block: Shape) -> Topology:
    """The exemplar's topology, from the windows that lie whole within its data."""
    image = jnp.asarray(channels[None, *centre(channels.shape[:-1], WINDOW_CELLS)])
    fields = jnp.where(
        jnp.isnan(pool(image[..., :1], block)), jnp.nan, _indicators(variables, image, block)
    )
    fields = jnp.pad(fields, [(0, 0), *[(0, 1)] * len(block), (0, 0)], constant_values=jnp.nan)
    # The mean over the mirror images treats every border alike.
    flips = [[a + 1 for a in range(len(block)) if mask >> a & 1] for mask in range(2 ** len(block))]
    return _summary(
        jnp.stack([euler_density(jnp.flip(fields, axes)) for axes in flips]), variables, block
    )
