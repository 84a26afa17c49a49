"""A loss on the Euler characteristic of each facies: its bodies, less the loops within them.

A broken channel changes a few cells, which patches hardly notice, but it changes the flow. The
Euler characteristic χ counts such breaks, and is still a sum over 2×2[×2] windows. It changes
only where a peak or a saddle of the logits crosses the threshold, so its gradient acts there.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from geomm.arrays import AnyArray, static
from geomm.exemplars.scales import WINDOW_CELLS
from geomm.exemplars.variables import Variables, facies_scores, spans
from geomm.grid import Shape, spread_windows
from geomm.losses import Batch, Term
from geomm.patches import pool

Images = Float[AnyArray, "batch *space channels"]


def euler_density(fields: Images) -> Images:
    """Each cell's part of χ for periodic (batch, *space, facies) indicators, joined by faces."""
    terms = [(1, fields)]
    for axis in range(1, fields.ndim - 1):
        terms += [(-sign, jnp.minimum(term, jnp.roll(term, -1, axis))) for sign, term in terms]
    return sum(sign * term for sign, term in terms)  # type: ignore[return-value]


def _leads(variables: Variables, logits: Images) -> Array:
    """How far each facies is ahead of its nearest rival."""
    leads = []
    for variable, span in spans(variables):
        if variable.codes:
            scores = jnp.unstack(facies_scores(logits[..., span]), axis=-1)
            best = scores[0]
            second = jnp.full_like(scores[0], -jnp.inf)
            for score in scores[1:]:
                second = jnp.maximum(second, jnp.minimum(best, score))
                best = jnp.maximum(best, score)
            gain = 0.5 if variable.width == 1 else 1
            leads += [gain * (score - jnp.where(score == best, second, best)) for score in scores]
    return jnp.stack(leads, axis=-1)


def _indicators(variables: Variables, channels: Images, block: Shape, lead: float = 1e-3) -> Array:
    """The majority facies of each block, which passes over single specks."""
    tie_break = lead * jnp.arange(1, channels.shape[-1] + 1) / channels.shape[-1]
    return 1.0 * (_leads(variables, pool(channels, block) + tie_break) > 0)


class Topology(Term):
    """The exemplar's χ for each block of cells and facies, and the scale of its errors.

    It is a constraint: the state is a Lagrange multiplier for each facies.
    """

    target: Array
    scale: Array
    variables: Variables = static()
    block: Shape = static()
    most_multiplier: float = static(10.0)
    most_excess: int = static(2)
    peak_push: float = static(0.5)  # The push on every peak.
    peak_share: float = static(0.25)  # The share of the multiplier that adds to it.

    def excess(self, sharp: Images) -> Array:
        """By how much periodic images of nearest facies exceed the target, from −2 to 2."""
        density = euler_density(_indicators(self.variables, sharp, self.block))
        difference = density.reshape(-1, len(self.target)).mean(axis=0) - self.target
        return (difference / self.scale).clip(-self.most_excess, self.most_excess)

    def adjust(self, multiplier: Array, sharp: Images, gain: float = 0.03) -> Array:
        """The multiplier of each facies, which builds up for as long as there is an excess."""
        raised = multiplier + gain * self.excess(sharp)
        return raised.clip(-self.most_multiplier, self.most_multiplier)

    def init(self, batch: Batch) -> Array:
        return jnp.zeros_like(self.target)

    def loss(self, key: Array, batch: Batch, multiplier: Array) -> tuple[Array, Array]:
        return self.surrogate(batch.logits, multiplier), self.adjust(multiplier, batch.sharp)

    def surrogate(self, logits: Images, multiplier: Float[Array, " facies"]) -> Float[Array, ""]:
        """A value whose gradient lowers multiplier × χ, and lowers the peaks that make specks.

        Too high a χ is mended by raising saddles in a facies that forms a network, and by lowering
        peaks in one that forms separate bodies. Too low a χ is mended by lowering saddles.
        """
        leads = _leads(self.variables, pool(logits, self.block))
        fixed = lax.stop_gradient(leads)
        saddle = jnp.minimum(jax.grad(lambda fields: euler_density(fields).sum())(fixed), 0)
        axes = range(1, leads.ndim - 1)
        rivals = [jnp.roll(fixed, step, axis) for axis in axes for step in (-1, 1)]
        peak = fixed > functools.reduce(jnp.maximum, rivals)
        on_peaks = jnp.where(self.target > 0, jnp.maximum(multiplier, 0), 0)
        on_peak = self.peak_push + on_peaks * self.peak_share
        push = (multiplier - on_peaks) * saddle + on_peak * peak
        return (push * jax.nn.sigmoid(leads / 2)).mean()


def _summary(
    densities: Array,
    variables: Variables,
    block: Shape,
    activity_share: float = 0.02,
    least_scale: float = 1e-5,
) -> Topology:
    """Where χ is near 0, errors are measured against a share of its terms' size."""
    densities = densities.reshape(-1, densities.shape[-1])
    both = jnp.stack([densities, jnp.abs(densities)])
    target, activity = jnp.nan_to_num(jnp.nanmean(both, axis=1))
    scale = jnp.abs(target) + activity_share * activity + least_scale
    return Topology(target, scale, variables, block)


def of_images(variables: Variables, sharp: Images, block: Shape) -> Topology:
    """The topology that these images have, for holding on to it while they change."""
    return _summary(euler_density(_indicators(variables, sharp, block)), variables, block)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _of_part(variables: Variables, channels: Array, block: Shape) -> Topology:
    image = channels[None]
    missing = jnp.isnan(pool(image[..., :1], block))
    fields = jnp.where(missing, jnp.nan, _indicators(variables, image, block))
    fields = jnp.pad(fields, [(0, 0), *[(0, 1)] * len(block), (0, 0)], constant_values=jnp.nan)
    # The mean over the mirror images treats every border alike.
    flips = [[a + 1 for a in range(len(block)) if mask >> a & 1] for mask in range(2 ** len(block))]
    densities = jnp.stack([euler_density(jnp.flip(fields, axes)) for axes in flips])
    return _summary(densities, variables, block)


def measure(variables: Variables, channels: np.ndarray, block: Shape) -> Topology:
    """The exemplar's topology, from the 2×2[×2] blocks that lie whole within its data."""
    parts = [channels[window] for window in spread_windows(channels.shape[:-1], WINDOW_CELLS)]
    known = np.array([np.count_nonzero(~np.isnan(part[..., 0])) for part in parts])
    measured = (_of_part(variables, part, block) for part in parts)
    return jax.tree.map(lambda *each: np.average(each, 0, known).astype(np.float32), *measured)
