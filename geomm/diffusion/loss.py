"""The denoiser's loss against the exemplar's windows, on cells that it learns and on held-out ones.

Some rock is harder to denoise than other rock. So each error is taken over that of the early head
on the same cells, which sees too little to know them again.

The noisy image and the known cells come from a window of the exemplar. The output should then be
distributed as the exemplar is, given them, and the window is one draw from that distribution. So
its log likelihood is a proper score.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding
from jaxtyping import Float

from geomm import devices
from geomm.arrays import static
from geomm.blocks import Blocks, Known, activate_blocks, block_means, from_blocks, to_blocks
from geomm.conditioning.controls import Maps
from geomm.diffusion import contacts, erasing
from geomm.diffusion.known_cells import known_cells
from geomm.diffusion.network import DenoisingNetwork, Heads
from geomm.diffusion.solver import Schedule
from geomm.diffusion.windows import Windows, seamless
from geomm.errors import warn
from geomm.exemplars.variables import Variables, channel_owners, spans
from geomm.grid import Shape
from geomm.losses import Batch, Term
from geomm.patches import pool

_TINY = 1e-12
# By chance the gap moves by about 0.02.
_LIMIT = 1.1
Errors = Float[Array, "2 2"]


def tallied(
    errors: Errors, heads: Array, truth: Array, weights: Array, rate: float = 2e-3
) -> Errors:
    """The squared errors of the (2, ...) last and early heads, by trained and held-back cells.

    The `weights` of the latter are negative.
    They are running means, which forget at this `rate`.
    """
    parts = jnp.maximum(jnp.stack([weights, -weights]), 0)
    latest = (parts[:, None] * jnp.square(heads - truth)).reshape(2, 2, -1).mean(axis=-1)
    return errors + rate * (latest - errors)


def gap(errors: Errors) -> Float[Array, ""]:
    """The error on held-back rock over that on the rest. It is 1 if nothing is known by heart."""
    trained, held = (errors[:, 0] + _TINY) / (errors[:, 1] + _TINY)
    return held / trained


def warn_of_memorisation(gaps: np.ndarray) -> None:
    """From the `gap` of each step."""
    if gaps[-1] > _LIMIT:
        since = np.flatnonzero(np.r_[True, gaps <= _LIMIT])[-1]
        warn(
            f"From step {since:,} the model learnt the exemplar by heart: its error was "
            f"{gaps[-1]:.2f} times as large on the part held back. Train for fewer steps, or "
            "on a larger exemplar."
        )


_LEAST_VARIANCE, _LEAST_CHANCE = 1e-4, 1e-6


class Example(NamedTuple):
    """A window, the weights of its cells, and 1 in those that are `known`."""

    image: Array
    even: Array
    known: Array
    flips: Array
    controls: Array | None


@jax.custom_jvp
def _with_slope(x: Array, value: Array, slope: Array) -> Array:
    return value


_with_slope.defjvp(lambda primals, tangents: (primals[1], (primals[2] * tangents[0]).sum()))


def _cross_entropy(logits: Blocks, truth: Blocks, weights: Array) -> Array:
    """The gradient is written out, which a CPU computes several times faster."""
    fixed = lax.stop_gradient(logits)
    expected = activate_blocks([logits.shape[-2]], fixed)
    if logits.shape[-2] == 1:
        chance = (1 + expected * truth) / 2
    else:
        chance = jnp.expand_dims(sum(jnp.unstack((1 + expected) * (1 + truth) / 4, axis=-2)), -2)
    value = -block_means(jnp.log(jnp.maximum(chance, _LEAST_CHANCE)) * weights).mean()
    slope = (expected - truth) * weights / weights.size
    return _with_slope(logits, value, slope)


def log_loss(
    variables: Variables,
    logits: Blocks,
    truth: Blocks,
    weights: Blocks,
    continuous_weight: float = 0.15,
) -> Array:
    """A cell's negative log likelihood: cross-entropy, or normal with the window's variance."""
    total = jnp.zeros(())
    for variable, span in spans(variables):
        part = logits[..., span, :]
        wanted = truth[..., span, :]
        weight = jnp.asarray(weights[..., span.start, None, :])
        if variable.codes:
            total += _cross_entropy(part, wanted, weight)
        else:
            squares = jnp.square(jnp.tanh(part) - wanted) * weight
            size, error = (a.reshape(len(a), -1).mean(axis=1) for a in (weight, squares))
            variance = error / (size + _LEAST_VARIANCE) + _LEAST_VARIANCE
            total += continuous_weight * (size * jnp.log(variance)).mean() / 2
    return total / len(variables)


def _strip(
    key: Array, network: Any, parts: tuple, strips: int = 6, least_strip: int = 8
) -> tuple[contacts.Cells, Array, Array]:
    """A part of the windows is enough for so small a network: its start, the truth and weights.

    `parts` has the blocks of the logits, the known values, where those are, and the last two.
    It is one of so many `strips` of rows of blocks, and has at least `least_strip` rows.
    """
    rows = parts[0].shape[-4]
    period = network.period[-2]
    side = min(rows, period * math.ceil(max(rows / strips, least_strip) / period))
    first = jax.random.randint(jax.random.fold_in(key, 1), (), 0, rows - side + 1)
    slabs = (lax.dynamic_slice_in_dim(lax.stop_gradient(a), first, side, -4) for a in parts)
    logits, values, given, *rest = slabs
    start = network.start(logits, Known(None, values, given))
    truth, weights = (from_blocks(a, network.coarsening) for a in rest)
    row = np.arange(weights.shape[-3])
    inner = np.minimum(row, row[::-1]) >= contacts.RADIUS[len(network.period)] * (side < rows)
    return start, truth, weights * inner[:, None, None]


def drawing_loss(
    key: Array, network: Any, sigmas: Array, start: contacts.Cells, truth: Array, weights: Array
) -> Array:
    """The negative log likelihood of the cells that `Contacts` draws at a random turn.

    A continuous variable's is weighed by its deviation (Seitzer et al., 2022), or the smoothest
    places would have all of the gradient.
    """
    net = network.cells
    turn = jax.random.randint(key, (), 0, network.cells.turns)
    order = net.order(truth.shape[1:-1])
    drawn = jnp.maximum(start.drawn, (order < turn) & ~jnp.isnan(truth))
    truth = jnp.nan_to_num(truth)
    weights = weights * (order == turn) * (1 - drawn)
    cells = start._replace(values=truth, drawn=drawn)
    centre, deviation = net(cells, network.level(sigmas), turn)
    truth, weights = (contacts.at(a, net.lattice, net.corner(turn)) for a in (truth, weights))
    total = jnp.zeros(())
    for end, width, facies in zip(np.cumsum(net.groups), net.groups, net.facies, strict=True):
        of_variable = (a[..., end - width : end] for a in (centre, deviation, truth, weights))
        predicted, spread, wanted, weight = of_variable
        if not facies:
            each = jnp.square((wanted - predicted) / spread) / 2 + jnp.log(spread)
            each *= lax.stop_gradient(spread)
        elif width == 1:
            each = jax.nn.softplus(-2 * predicted * wanted)
        else:
            each = -width * jax.nn.log_softmax(2 * predicted) * (wanted + 1) / 2
        total += (each * weight).mean()
    return total


def _features(maps: Maps, network: DenoisingNetwork) -> Array | None:
    pooled = {name: pool(field[None], network.unet_block)[0] for name, field in maps.items()}
    return network.controls.features(pooled) if network.controls else None


class Denoising(Term):
    """The negative log likelihood of the windows. Its state has the last value.

    Mirror images show a little in realizations, though the network is told of them, and warped
    ones have smoother contacts. So from the step `plain_from` it takes the plain windows of
    `Windows.at`. If it is `holding` cells back, it learns those only from that step too.
    """

    windows: Windows
    variables: Variables = static()
    network: DenoisingNetwork = static()
    schedule: Schedule = static()
    count: int = static()
    gaps: bool = static()
    sharding: NamedSharding = static()
    plain_from: int = static()
    holding: bool = static()
    erases: bool = static()
    known_weight: int = static(60)  # Known cells weigh this much more than others.
    known_share: float = static(0.3)  # All together they weigh at most this share of a window.
    early_weight: float = static(0.2)  # That of the early head's log likelihood.
    # A last pass is learnt from one window in so many: those with the least noise.
    last_one_in: int = static(4)
    # The noise levels at which patches are erased, over the middle one. Higher ones hide a break,
    # and at lower ones a body would grow with rough contacts.
    mending: tuple[float, float] = static((0.3, 1.5))

    on_realizations = False

    def init(self, batch: Batch) -> dict[str, Array]:
        errors = {"errors": jnp.zeros((2, 2))} if self.holding else {}
        return {"log_loss": jnp.zeros(()), "step": jnp.zeros((), jnp.int32)} | errors

    @staticmethod
    def figures(state: dict[str, Array]) -> tuple[Array, ...]:
        """The loss, and the gap to any rock that is held back."""
        gaps = [gap(state["errors"])] if "errors" in state else []
        return state["log_loss"], *gaps

    def random_controls(self, key: Array, n: int, torus: Shape) -> Array:
        """The features of n periodic images: half a window's maps, and their mirror image."""

        def one(key: Array) -> Array | None:
            maps = self.windows.draw(key).maps
            for axis, side in enumerate(torus):
                places = np.minimum(np.arange(side), np.arange(side)[::-1])
                maps = {name: jnp.take(field, places, axis) for name, field in maps.items()}
            return _features(maps, self.network)

        return devices.batched(one, jax.random.split(key, n))

    def _example(self, key: Array, source: Windows) -> Example:
        window_key, known_key = jax.random.split(key)
        image, even, flips, maps = source.draw(window_key)
        even *= self.windows.taper
        smooth = np.array([not variable.codes for variable in channel_owners(self.variables)])
        if smooth.any():
            image = jnp.where(smooth, seamless(image, self.windows.taper), image)
        known = 1.0 * known_cells(known_key, self.windows.shape, self.variables)
        controls = _features(maps, self.network)
        return Example(image, even, known, flips, controls)

    def _as_blocks(self, example: Example) -> Example:
        image, even, known = (to_blocks(a[None], self.network.coarsening)[0] for a in example[:3])
        return example._replace(image=image, even=even, known=known)

    def _examples(self, key: Array, quantiles: Array, plain: Any) -> Example:
        """A window as blocks for each quantile of the noise."""

        def example(draw: tuple[Array, Array]) -> Example:
            return self._example(draw[0], self.windows.at(draw[1], plain))

        examples = devices.batched(example, (jax.random.split(key, self.count), quantiles))
        examples = devices.batched(self._as_blocks, examples)
        return lax.with_sharding_constraint(examples, self.sharding)

    def _stressed(self, weights: Array, known: Array) -> Array:
        """The weights, with more on the known cells."""
        share = known.mean(axis=range(1, known.ndim), keepdims=True)
        gain = self.known_share / (share + self.known_share / self.known_weight)
        return weights * (1 + known * gain)

    def _broken(self, key: Array, means: Array, sigmas: Array, is_whole: Any) -> Array:
        """The block means of a map's windows, with patches erased if it `erases`."""
        if not self.erases:
            return means
        low, high = self.network.middle * np.array(self.mending)
        is_mended = ((low < sigmas) & (sigmas < high)).reshape(-1, 1, 1, 1)
        keys = jax.random.split(key, len(means))
        weights = jax.vmap(lambda key: erasing.discs(key, means.shape[1:-1]))(keys)
        return erasing.erased(self.variables, means, weights * is_mended * is_whole)

    def _inputs(
        self, key: Array, network: Any, example: Example, sigmas: Array
    ) -> tuple[Array, Known]:
        """What the network is given: x = x₀ + σ ε, and the known cells."""
        truth = jnp.nan_to_num(example.image)
        present = 1.0 * ~jnp.isnan(example.image[..., :1, :])
        known = example.known * present
        given = network.encode(truth * known, known)
        missing = 1 - block_means(present) if self.gaps else 0
        x = self._broken(jax.random.fold_in(key, 1), block_means(truth), sigmas, missing == 0)
        x -= (1 - missing) * np.array(network.mean, np.float32)
        noise = jax.random.normal(key, x.shape)
        if self.gaps:
            given = given._replace(features=given.features + network.gaps(missing))
            noise *= jnp.sqrt(1 - missing)
        return x + sigmas.reshape(-1, *[1] * (x.ndim - 1)) * network.unit_noise * noise, given

    def _held_back_errors(self, errors: Array, heads: Heads, example: Example) -> Array:
        """`tallied` on the noisiest window, where the layout is decided."""
        expected = [activate_blocks(self.network.groups, logits[-1:]) for logits in heads[:2]]
        truth = block_means(jnp.nan_to_num(example.image[-1:]))
        means = jnp.stack([block_means(cells) for cells in expected])
        return tallied(errors, means, truth, block_means(example.even[-1:]))

    def _last_pass(self, key: Array, network: Any, *windows: Any) -> Array:
        """The negative log likelihood of the cells that a last pass draws."""
        n = max(1, self.count // self.last_one_in)
        *parts, sigmas = (part[:n] for part in windows)
        return drawing_loss(key, network, sigmas, *_strip(key, network, tuple(parts)))

    def loss(self, key: Array, batch: Batch, state: Any) -> tuple[Array, dict[str, Array]]:
        network = batch.generator
        window_key, level_key, noise_key, last_key = jax.random.split(key, 4)
        plain = state["step"] >= self.plain_from
        # One window in each stratum of the noise levels, the lowest first.
        strata = jnp.arange(self.count) + jax.random.uniform(level_key, (self.count,))
        sigmas = self.schedule.sigma(strata / self.count)
        example = self._examples(window_key, strata / self.count, plain)
        truth = jnp.nan_to_num(example.image)
        even = jnp.maximum(example.even, -example.even * plain) if self.holding else example.even
        stressed = self._stressed(even, example.known)

        x, given = self._inputs(noise_key, network, example, sigmas)
        heads = network(x, sigmas, given, example.controls, example.flips)
        likelihood = log_loss(self.variables, heads.logits, truth, stressed)
        early = log_loss(self.variables, heads.early, truth, stressed)
        windows = (heads.logits, given.values, given.given, example.image, even, sigmas)
        last = self._last_pass(last_key, network, *windows)

        after = {"log_loss": likelihood, "step": state["step"] + 1}
        if self.holding:
            errors = self._held_back_errors(state["errors"], heads, example)
            after["errors"] = jnp.where(plain, state["errors"], errors)
        return likelihood + last + self.early_weight * early, after
