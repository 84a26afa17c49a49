"""From a request to the problem that Algorithm 1 solves, checked before any long work."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from geomm import devices
from geomm.config import Config
from geomm.data.exemplar import Exemplar, Source, load_exemplar
from geomm.data.scales import Scales, choose_scales
from geomm.data.windows import windows
from geomm.errors import check_whole
from geomm.grid import Size, parse_size
from geomm.loop import Checkpointing
from geomm.losses import patterns, topology, two_point
from geomm.losses.encoding import check_encoder, mmd_term
from geomm.losses.entropy import Entropy
from geomm.losses.mmd import PatchComparison
from geomm.losses.same_place import SamePlace
from geomm.losses.term import Term, Terms, own_terms
from geomm.model.model import Spec
from geomm.resources import check_memory
from geomm.training.algorithm1 import Problem, State, first_state
from geomm.training.architectures import ARCHITECTURES
from geomm.training.presets import Case, default_preset, generator_config

# A weight has its gradient, moments and mean beside it, and an image's channel as many forms.
_COPIES = 8
_WINDOWS_PER_IMAGE = 2


class Design(NamedTuple):
    """A checked request, with the user's own terms."""

    spec: Spec
    config: Config
    scales: Scales
    terms: Terms


def design(
    exemplar: Exemplar,
    size: Size,
    preset: str | None,
    settings: dict[str, Any],
    terms: Sequence[Term] = (),
) -> Design:
    """Check the request and lay out the network, without any long work."""
    shape, channels = parse_size(size, exemplar.grid.ndim), exemplar.channels.shape[-1]
    case = Case(shape, channels, all(variable.codes for variable in exemplar.variables))
    config = generator_config(
        default_preset(settings) if preset is None else preset, case, **settings
    )
    scales = choose_scales(exemplar.variables, exemplar.channels)
    network = ARCHITECTURES[config.network].build(config, exemplar, scales, shape)
    image_shape = network.training_shapes[1]
    check_encoder(exemplar, config, image_shape)
    z = np.zeros((1, *network.latent_shape(network.stride)), np.float32)
    weights = jax.tree.leaves(jax.eval_shape(network.init, jax.random.key(0), z))
    cells = config.batch * math.prod(image_shape)
    values = _COPIES * sum(leaf.size for leaf in weights)
    values += cells * (network.values_per_cell + _COPIES**2 * channels)
    check_memory(int(4 * values), "Training this network")
    spec = Spec(network, exemplar.variables, shape, exemplar.grid.colours, exemplar.place)
    return Design(spec, config, scales, own_terms(terms, (config.batch, *image_shape, channels)))


def _terms(exemplar: Exemplar, designed: Design, seed: int, **encoder_options: Any) -> Terms:
    """The loss: every term that has a weight."""
    spec, config, scales, own = designed
    variables, channels = exemplar.variables, exemplar.channels
    estimate = PatchComparison.each if spec.network.fixed_shape else PatchComparison.across
    terms = Terms(mmd=mmd_term(exemplar, scales, config, seed, estimate, **encoder_options))
    if config.pattern_weight:
        found = patterns.measure(
            variables, channels, *[patterns.DENSELY] * bool(spec.network.passes)
        )
        terms["patterns"] = patterns.PatternHistograms(found, weight=config.pattern_weight)
    terms["entropy"] = Entropy(weight=config.temperature)
    if config.two_point_weight:
        curves = two_point.measure(variables, channels, spec.network.training_shapes[1])
        terms["two_point"] = curves.replace(weight=config.two_point_weight)
    if config.topology_weight and any(variable.codes for variable in variables):
        euler = topology.measure(variables, channels, scales.block)
        terms["topology"] = euler.replace(weight=config.topology_weight)
    if spec.network.passes:
        network: Any = spec.network
        terms["same_place"] = SamePlace(
            windows(channels, network.window, np.random.default_rng(seed)),
            variables,
            count=config.batch * _WINDOWS_PER_IMAGE,
            gaps=bool(np.isnan(channels).any()),
            sharding=devices.batch_sharding(config.batch),
        )
    return terms | own


def start(
    exemplar: Exemplar,
    designed: Design,
    seed: int,
    *,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
    saved_encoder: Checkpointing | None = None,
) -> tuple[Problem, State]:
    """`init` for a request that `design` has checked."""
    terms = _terms(exemplar, designed, seed, progress=progress, saved=saved_encoder)
    sharding = devices.batch_sharding(designed.config.batch)
    problem = Problem(terms, designed.spec, designed.config, sharding, optimizer)
    state = first_state(problem, jax.random.PRNGKey(seed))
    return devices.place((problem, state), devices.replicated(sharding))


def init(
    exemplar: Source,
    size: Size = 256,
    *,
    preset: str | None = None,
    seed: int = 0,
    optimizer: optax.GradientTransformation | None = None,
    terms: Sequence[Term] = (),
    **settings: Any,
) -> tuple[Problem, State]:
    """The fixed problem and the first state, on all devices. The arguments are those of `train`.

    `optimizer` replaces the preset's optimiser of the generator.
    """
    check_whole("seed", seed, 0)
    exemplar = load_exemplar(exemplar)
    designed = design(exemplar, size, preset, settings, terms)
    return start(exemplar, designed, seed, optimizer=optimizer)
