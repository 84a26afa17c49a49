"""From a request to the generator's layout, checked before any long work."""

from typing import Any, NamedTuple

import jax
import numpy as np

from geomm.config import Config, generator_config
from geomm.errors import GeommError
from geomm.exemplar import Exemplar
from geomm.grid import Shape, Size, describe_size, parse_size
from geomm.model import Network, Spec
from geomm.nets.field import FieldGenerator
from geomm.nets.paper import PaperGenerator
from geomm.resources import check_memory
from geomm.scales import Scales, choose_scales
from geomm.terms import check_encoder


class Design(NamedTuple):
    """A checked request."""

    spec: Spec
    config: Config
    scales: Scales


def _network(config: Config, scales: Scales, shape: Shape) -> Network:
    if config.network == "field":
        eighths, blocks = ((8, 6, 3), (2, 2, 1)) if len(shape) == 2 else ((8, 5, 3), (1, 1, 1))
        widths = tuple(max(2, config.width * share // 8) for share in eighths)
        return FieldGenerator(
            scales.rough, widths, blocks, scales.factors, scales.grain, config.latent
        )
    side = shape[0]
    if shape != (side, side) or side < 8 or side & (side - 1):
        raise GeommError(
            "The paper's network makes 2D squares whose side is a power of two, such as 256 or "
            f"512, not {describe_size(shape)}. The fast preset makes any size."
        )
    if config.pattern_weight or config.two_point_weight or config.topology_weight:
        raise GeommError(
            "The paper's network needs pattern_weight, two_point_weight and topology_weight at 0."
        )
    return PaperGenerator(len(scales.rough), side, config.width, config.latent)


def training_shapes(network: Network) -> tuple[Shape, Shape]:
    """The shapes of the latents and of the image that training works on."""
    if isinstance(network, PaperGenerator):
        return (network.latent,), (network.size, network.size)
    cells = 8 if len(network.grain) == 2 else 5
    return (*[cells] * len(network.grain), network.latent), tuple(cells * s for s in network.stride)


def design(exemplar: Exemplar, size: Size, preset: str, settings: dict[str, Any]) -> Design:
    """Check the request and settle the network, without any long work."""
    shape = parse_size(size, exemplar.grid.ndim)
    facies = all(variable.codes for variable in exemplar.variables)
    config = generator_config(preset, shape, exemplar.channels.shape[-1], facies, **settings)
    scales = choose_scales(exemplar.variables, exemplar.channels)
    network = _network(config, scales, shape)
    image_shape = training_shapes(network)[1]
    check_encoder(exemplar, config, image_shape)
    weights = jax.eval_shape(
        network.init,
        jax.random.key(0),
        np.zeros((1, *network.latent_shape(network.stride)), np.float32),
    )
    activations = (
        config.batch
        * np.prod(image_shape)
        * (config.width if config.network == "paper" else 8 * network.channels)
    )
    check_memory(
        32 * (sum(leaf.size for leaf in jax.tree.leaves(weights)) + int(activations)),
        "Training this network",
    )
    return Design(Spec(network, exemplar.variables, shape, exemplar.grid.colours), config, scales)
