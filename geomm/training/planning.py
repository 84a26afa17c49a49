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
from geomm.data.stationarity import warn_of_trend
from geomm.data.windows import windows
from geomm.errors import GeommError, check_whole
from geomm.grid import Size, parse_size
from geomm.loop import Checkpointing
from geomm.losses import patterns, topology, two_point
from geomm.losses.encoding import check_encoder, mmd_term
from geomm.losses.entropy import Entropy
from geomm.losses.mmd import PatchComparison
from geomm.losses.same_place import SamePlace
from geomm.losses.term import Term, Terms, own_terms
from geomm.model.model import Spec
from geomm.nets.controls import Maps
from geomm.place import Place
from geomm.resources import check_memory
from geomm.training import lessons as controls
from geomm.training.algorithm1 import Problem, State, first_state
from geomm.training.architectures import ARCHITECTURES
from geomm.training.controlled_windows import controlled_windows, shown
from geomm.training.presets import Case, default_preset, generator_config

# A weight has its gradient, moments and mean beside it, and an image's channel as many forms.
_COPIES = 8
_WINDOWS_PER_IMAGE = 2


class Design(NamedTuple):
    """A checked request, with the user's own terms, and the lessons and maps of any controls."""

    spec: Spec
    config: Config
    scales: Scales
    terms: Terms
    lessons: controls.Lessons | None = None
    maps: Maps | None = None


def design(
    exemplar: Exemplar,
    size: Size,
    preset: str | None,
    settings: dict[str, Any],
    terms: Sequence[Term] = (),
    place: Place | None = None,
) -> Design:
    """Check the request and lay out the network, without any long work.

    Controls come among the settings. The model keeps the grid's `place`, where their maps meet it.
    """
    given = {name: settings[name] for name in controls.NAMES if settings.get(name) is not None}
    settings = {name: value for name, value in settings.items() if name not in controls.NAMES}
    shape, channels = parse_size(size, exemplar.grid.ndim), exemplar.channels.shape[-1]
    facies = all(variable.codes for variable in exemplar.variables)
    case = Case(shape, channels, facies, bool(given), jax.device_count())
    config = generator_config(
        default_preset(settings) if preset is None else preset, case, **settings
    )
    scales = choose_scales(exemplar.variables, exemplar.channels)
    if given and config.network != "unet":
        raise GeommError(f"{next(iter(given))} needs a generator of the multipass preset.")
    lessons, maps = controls.plan(exemplar, given) if given else None, None
    scales = controls.adapt_scales(scales, lessons.controls) if lessons else scales
    network = ARCHITECTURES[config.network].build(config, exemplar, scales, shape)
    plain = Place.plain(len(shape))
    kept = exemplar.place if place in (None, plain) else place
    if lessons:
        network = controls.adapt_network(network, exemplar, lessons)
        place = place or kept or plain
        maps = controls.default_maps(lessons, given, shape, place, network.coarsening)
    if not (lessons and lessons.trends):
        warn_of_trend(exemplar)
    image_shape = network.training_shapes[1]
    check_encoder(exemplar, config, image_shape)
    z = np.zeros((1, *network.latent_shape(network.stride)), np.float32)
    weights = jax.tree.leaves(jax.eval_shape(network.init, jax.random.key(0), z))
    cells = config.batch * math.prod(image_shape)
    values = _COPIES * sum(leaf.size for leaf in weights)
    values += cells * (network.values_per_cell + _COPIES**2 * channels)
    check_memory(int(4 * values), "Training this network")
    spec = Spec(network, exemplar.variables, shape, exemplar.grid.colours, kept)
    own = own_terms(terms, (config.batch, *image_shape, channels))
    return Design(spec, config, scales, own, lessons, maps)


def _terms(exemplar: Exemplar, designed: Design, seed: int, **encoder_options: Any) -> Terms:
    """The loss: every term that has a weight."""
    spec, config, scales, own, lessons, maps = designed
    network: Any = spec.network
    variables, channels, rng = exemplar.variables, exemplar.channels, np.random.default_rng(seed)
    if lessons:
        source: Any = controlled_windows(exemplar, lessons, maps or {}, network, rng)
        channels = shown(source, seed)
    elif network.passes:
        source = windows(exemplar.pieces, network.window, rng)
    estimate = PatchComparison.each if spec.network.fixed_shape else PatchComparison.across
    terms = Terms(mmd=mmd_term(channels, scales, config, seed, estimate, **encoder_options))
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
        terms["same_place"] = SamePlace(
            source,
            variables,
            count=config.batch * _WINDOWS_PER_IMAGE,
            gaps=bool(np.isnan(source.cells).any()),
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
    problem = Problem(terms, designed.spec, designed.config, sharding, optimizer, designed.maps)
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
