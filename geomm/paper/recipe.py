"""How the generators that run their network once are laid out and optimised."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from geomm.config import Config
from geomm.errors import GeommError
from geomm.grid import describe_size
from geomm.model.architecture import LAST_RATE, RISE_STEPS, Architecture, Brief, is_hidden
from geomm.paper.field_network import FieldNetwork
from geomm.paper.generators import Field, Paper
from geomm.paper.networks import PaperNetwork, amsgrad

# For 2D and 3D: each level's width in eighths of the setting, and its residual blocks.
_FIELD_LEVELS = {2: ((8, 6, 3), (2, 2, 1)), 3: ((8, 5, 3), (1, 1, 1))}
_SMALLEST_PAPER_SIDE = 8


def _field(brief: Brief) -> Field:
    config, scales, (eighths, blocks) = brief.config, brief.scales, _FIELD_LEVELS[len(brief.shape)]
    widths = tuple(max(2, config.width * part // 8) for part in eighths)
    return Field(
        FieldNetwork(
            scales.nugget, widths, blocks, scales.factors, scales.coarsening, config.latent
        )
    )


def _paper(brief: Brief) -> Paper:
    config, shape, side = brief.config, brief.shape, brief.shape[0]
    if shape != (side, side) or side < _SMALLEST_PAPER_SIDE or side & (side - 1):
        raise GeommError(
            "The paper's network makes 2D squares whose side is a power of two, such as 256 or "
            f"512, not {describe_size(shape)}. The fast preset makes any size."
        )
    if config.pattern_weight or config.two_point_weight or config.topology_weight:
        raise GeommError(
            "The paper's network needs pattern_weight, two_point_weight and topology_weight at 0."
        )
    return Paper(PaperNetwork(len(brief.scales.nugget), side, config.width, config.latent))


def _schedule(peak: float, steps: int) -> optax.Schedule:
    """A short warm-up, a plateau, and a linear fall over the second half."""

    def rate(step: Any) -> jax.Array:
        rise, fall = (step + 1) / RISE_STEPS, 2 + LAST_RATE - 2 * step / steps
        return peak * jnp.minimum(rise, fall).clip(LAST_RATE, 1)

    return rate


def _hidden_kernels(params: Any) -> Any:
    def axes(path: Any, array: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        if is_hidden(path, array):
            return optax.contrib.MuonDimensionNumbers(tuple(range(array.ndim - 1)), array.ndim - 1)
        return None

    return jax.tree.map_with_path(axes, params)


def _muon(config: Config, muon_rate: int = 6) -> optax.GradientTransformation:
    """Muon's steps have unit spectral norm, so they bear a higher rate than Adam's."""
    return optax.contrib.muon(
        _schedule(muon_rate * config.learning_rate, config.steps),
        beta=0.8,
        ns_steps=3,
        adam_b1=0.8,
        adam_b2=0.99,
        adam_learning_rate=_schedule(config.learning_rate, config.steps),
        muon_weight_dimension_numbers=_hidden_kernels,
    )


FIELD = Architecture(_field, _muon)
PAPER = Architecture(
    _paper, lambda config: amsgrad(config.learning_rate), compares_each_image=True, averaged=False
)
