"""From a request to the problem that Algorithm 1 solves, checked before any long work."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from geomm import devices, sampling
from geomm.conditioning import controls
from geomm.conditioning.conditions import Conditions
from geomm.config import Config
from geomm.diffusion.embedding import embedding
from geomm.diffusion.generator import Diffusion, diffusion_of
from geomm.drawing.drawings import Drawn
from geomm.errors import GeommError, check_whole
from geomm.exemplars.exemplar import Source, load_exemplar, split_trend
from geomm.exemplars.scales import choose_scales, warn_of_trend
from geomm.field.target import CellSize, Target
from geomm.grid import Shape, Size, parse_size
from geomm.loop import Checkpointing
from geomm.losses import Term, Terms, own_terms
from geomm.model.calibration import Calibration
from geomm.model.generator import Brief
from geomm.model.model import Model, Spec, calibrated
from geomm.paper import patterns, topology, two_point
from geomm.paper.comparisons import check_encoder, mmd_term
from geomm.paper.mmd import Entropy, PatchComparison
from geomm.paper.pretrained import PRETRAINED
from geomm.place import Place
from geomm.training.presets import ARCHITECTURES, DEFAULT, Case, check_settings, generator_config
from geomm.training.state import Problem, State, first_state

# A weight has its gradient, moments and mean beside it, and an image's channel as many forms.
_COPIES = 8


class Design(NamedTuple):
    """A checked request: the model with shapes for its weights, and the user's own terms.

    A diffusion model's witness may have a part that `compares_patches`.
    """

    brief: Brief
    model: Model
    terms: Terms
    compares_patches: bool

    @property
    def config(self) -> Config:
        return self.brief.config

    def rehearse(self) -> Model:
        """Try the calibration by shapes alone, so that no error in it waits for the last step."""

        def images(model: Model, n: int, shape: Shape, seed: int) -> np.ndarray:
            shapes = sampling.rehearse(model, Conditions.none(shape))
            return np.broadcast_to(np.float32(0), (2, *shapes.shape[1:]))

        return calibrated(self.model, images)


def design(
    source: Source,
    size: Size,
    preset: str | None,
    settings: dict[str, Any],
    terms: Sequence[Term] = (),
    place: Place | None = None,
    cell: CellSize | None = None,
    drawn: tuple[Drawn, ...] = (),
) -> Design:
    """Check the request and lay out the network, without any long work.

    Controls come among the settings. The model keeps the grid's `place`, where their maps meet it,
    and the size of its `cell`, which is by default the exemplar's. `drawn` is as in `Brief`.
    """
    exemplar, trend = split_trend(load_exemplar(source), settings.get("exemplar_trend"))
    settings = settings | {"exemplar_trend": trend}
    given = {k: value for k in controls.KEYWORDS if (value := settings.pop(k, None)) is not None}
    shape = parse_size(size, exemplar.grid.ndim)
    channels = exemplar.channels.shape[-1]
    facies = all(variable.codes for variable in exemplar.variables)
    own_cells = math.prod(exemplar.grid.shape)
    case = Case(shape, channels, facies, bool(given), jax.device_count(), own_cells)
    preset = DEFAULT if preset is None else preset
    config = generator_config(preset, case, **settings)
    check_settings(preset, config, generator_config(preset, case), settings, bool(terms))
    scales = choose_scales(exemplar.variables, exemplar.channels)
    maps = None
    planned = controls.plan(exemplar, given) if given else None
    scales = controls.adapt_scales(scales, planned.controls) if planned else scales
    brief = Brief(config, exemplar, scales, shape, planned, drawn=drawn)
    generator = ARCHITECTURES[config.network].build(brief)
    plain = Place.plain(len(shape))
    kept = exemplar.place if place is None or place == plain else place.box
    if planned:
        if not generator.network.controls:
            raise GeommError(f"{next(iter(given))} needs a generator of the multipass preset.")
        target = Target(shape, place or kept or plain)
        maps = controls.default_maps(planned, given, target, generator.network.coarsening)
    if not (planned and planned.trends):
        warn_of_trend(exemplar)
    check_encoder(exemplar, config, image_shape := generator.training_shapes[1])
    weights = jax.eval_shape(generator.init, jax.random.key(0))
    cells = config.batch * math.prod(image_shape)
    values = _COPIES * sum(leaf.size for leaf in jax.tree.leaves(weights))
    values += cells * (generator.values_per_cell + _COPIES**2 * channels)
    devices.check_memory(int(4 * values), "Training this network")
    cell = cell or CellSize.stated_by(exemplar.grid)
    spec = Spec(generator, exemplar.variables, shape, exemplar.grid.colours, kept, cell)
    if settings.get("topology_weight") and not any(v.codes for v in exemplar.variables):
        raise GeommError("topology_weight needs an exemplar with facies.")
    user_terms = own_terms(terms, (config.batch, *image_shape, channels))
    compares_patches = isinstance(generator, Diffusion) and _compares_patches(config, generator)
    return Design(brief, Model(weights, Calibration(), spec, maps), user_terms, compares_patches)


def _compares_patches(config: Config, generator: Diffusion) -> bool:
    """Its witness does where the user chose a kernel or an encoder, and on a map of one channel.

    On any other exemplar that gains nothing. With controls, no one set of patches is the right one.
    """
    network = generator.network
    of_kernel = "kernel", "encoder", "alpha", "length_scale"
    if all(getattr(config, name) == getattr(Config, name) for name in of_kernel):
        return not network.controls and (len(network.stride), network.channels) == (2, 1)
    if network.controls or config.encoder in PRETRAINED:
        raise GeommError(
            "The multipass preset takes another kernel or encoder only without controls or "
            "exemplars by zone, and takes neither vgg nor resnet. Leave that setting out."
        )
    return True


def _terms(
    designed: Design, seed: int, measured: bool, **encoder_options: Any
) -> tuple[Terms, Calibration]:
    """Every term that has a weight and ever joins or is to be `measured`, and what a fit needs."""
    brief, model, users, compares_patches = designed
    config = designed.config
    kind = ARCHITECTURES[config.network]
    variables = model.spec.variables
    generator = model.spec.generator
    channels, of_generator = kind.terms(brief, generator, model.controls or {}, seed)
    terms = Terms()
    if config.pattern_weight:
        templates = patterns.measure(variables, channels, kind.probed_one_in)
        terms["patterns"] = patterns.PatternHistograms(templates, weight=config.pattern_weight)
    # A diffusion model is its own base measure, and its temperature is that of its witness.
    temperature = 0 if isinstance(generator, Diffusion) else config.temperature
    terms["entropy"] = Entropy(config.neighbours, weight=temperature)
    if config.two_point_weight:
        curves = two_point.measure(variables, channels, generator.training_shapes[1])
        terms["two_point"] = curves.replace(weight=config.two_point_weight)
    if config.topology_weight and any(variable.codes for variable in variables):
        euler = topology.measure(variables, channels, brief.scales.block)
        terms["topology"] = euler.replace(weight=config.topology_weight)
    terms |= of_generator | users
    later = [name for name, term in terms.items() if term.on_realizations]
    is_idle = not measured and kind.warm_up(later) == 1  # That spares a third of the compiling.
    if is_idle:
        terms = Terms((name, term) for name, term in terms.items() if name not in later)
    if is_idle and not compares_patches:
        return terms, Calibration()
    estimate = PatchComparison.each if kind.compares_each_image else PatchComparison.across
    mmd: Any = mmd_term(channels, brief.scales, config, seed, estimate, **encoder_options)
    parts = {}
    if compares_patches:
        gram = functools.partial(mmd.matrix, channels)
        parts = embedding(diffusion_of(model).network, channels, gram, np.random.default_rng(seed))
    return terms if is_idle else Terms(mmd=mmd) | terms, Calibration(parts=parts)


def start(
    designed: Design,
    seed: int,
    *,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
    saved_encoder: Checkpointing | None = None,
    measured: bool = True,
) -> tuple[Problem, State]:
    """`init` for a request that `design` has checked. Idle terms stay if they are `measured`."""
    terms, calibration = _terms(designed, seed, measured, progress=progress, saved=saved_encoder)
    sharding = devices.batch_sharding(designed.config.batch)
    model = designed.model
    fixed = model.spec, designed.config, sharding, optimizer, model.controls, calibration
    problem = Problem(terms, *fixed)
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
    """The fixed problem and the first state, on all devices.

    Args:
        exemplar, size, preset, seed, terms, **settings: As in `train`.
        optimizer: An Optax optimiser in place of the preset's.
    """
    check_whole("seed", seed, 0)
    return start(design(exemplar, size, preset, settings, terms), seed, optimizer=optimizer)
