"""The diffusion models of formats 2 and 3, whose tables of tilts kept the exemplar's proportions.

Their calibration has a `tilt` for each channel. With controls it has further ones for each class:
`along` under the exemplar's trend, `across` under one that is turned, and `steep` under one that is
also up to twice as steep as `slope`. `scaled` has one for each of the `SCALES`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from geomm.canvas import Canvas
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.controls import Maps
from geomm.diffusion.generator import Diffusion
from geomm.diffusion.witness import scale_weights, slopes_on
from geomm.grid import Shape
from geomm.guidance import Tilt
from geomm.legacy.quick_network import QuickNetwork
from geomm.model.model import Model


def _departures(trend: Any, shape: Shape, slope: Any, own_axis: int) -> Array:
    """The squared sine of a trend's angle to the exemplar's, and that times its excess slope."""
    squares = [jnp.square(rise) for rise in slopes_on(trend, shape)]
    total = jnp.maximum(sum(squares), 1e-12)
    across = (sum(squares) - squares[own_axis]) / total
    usual = slope[0] + across * (slope[1] - slope[0])
    steeper = (jnp.sqrt(total) / usual - 1).clip(0, 1)
    return jnp.concatenate([across, across * steeper], axis=-1)


@dataclasses.dataclass(frozen=True)
class Tilted(Diffusion):
    """One that draws its contacts. A run that stopped before its calibration gets a witness."""

    def maps_given_wells(self, model: Model, conditions: Conditions) -> Maps | None:
        return model.controls

    def own_tilt(self, model: Model, maps: Maps, canvas: Canvas) -> tuple[Tilt, ...]:
        network = self.network
        tables = model.calibration.parts
        if "tilt" not in tables:
            return super().own_tilt(model, maps, canvas)
        parts = []
        if network.controls and "along" in tables:
            classes = network.controls.classes(maps)
            parts.append(classes @ tables["along"])
            if "slope" in tables:
                trend = (model.controls or {})["trend"]
                axis = network.controls.trend_axis
                departures = _departures(trend, canvas.shape, tables["slope"], axis)
                departures = canvas.stretched(departures, network.unet_block)
                parts.append(departures[..., :1] * classes @ tables["across"])
                parts.append(departures[..., 1:] * classes @ tables["steep"])
        if network.contacts and "scale" in maps:  # An enlarged body feels a tilt in all its cells.
            growth = jnp.maximum(2 ** maps["scale"].sum(axis=-1, keepdims=True), 1)
            parts = [part / growth for part in parts]
        if "scaled" in tables:
            parts.append(scale_weights(maps["scale"]) @ tables["scaled"])
        field = tables["tilt"] + (network.on_blocks(sum(parts)) if parts else 0)
        return (Tilt(field, network.middle, self.gains.saturation),)


@dataclasses.dataclass(frozen=True)
class Quick(Tilted):
    """One that does not."""

    network: QuickNetwork
