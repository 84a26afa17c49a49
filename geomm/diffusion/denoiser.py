"""The network as a denoiser, and the last step from its logits to a realization's."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from geomm.arrays import static
from geomm.blocks import activate_blocks, block_means, from_blocks, to_blocks
from geomm.diffusion.network import DenoisingNetwork
from geomm.exemplars.variables import Variables, activate, to_columns
from geomm.guidance import Denoised, Denoiser, Gains, Guidance, Inner
from geomm.model.calibration import Calibration
from geomm.patches import depth_to_space


class Learned(Denoiser):
    """The U-Net under autoguidance (Karras et al., 2024). The `last` pass also places each cell.

    The logits step away from those of an early head, which makes more of the same errors.
    `Contacts` draws no facies whose chance is below about `tail`, and at None draws nothing.
    """

    weights: Any
    network: DenoisingNetwork = static()
    gains: Gains = static()
    last: bool = static()
    tail: float | None = static()

    def _drawn(self, logits: Any, known: Any, sigma: Any, noise: Any) -> Any:
        network = self.network.bind(self.weights)
        tails = np.where(network.nugget, 0, self.tail or 0)  # Specks are such rare draws.
        cells, noise = network.start(logits, known), depth_to_space(noise, network.coarsening)
        drawn = network.cells.simulate(cells, network.level(sigma), noise, tails)
        return to_blocks(drawn, network.coarsening)

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        network, known = self.network.bind(self.weights), inputs.get("known")
        heads = network(x, sigma, known, inputs.get("controls"))
        away = jnp.reshape(self.gains.away(sigma, network.middle), (-1, *[1] * x.ndim))
        logits = heads.logits + away * (heads.logits - heads.early)
        if self.last and network.contacts and self.tail is not None:
            logits = self._drawn(logits, known, sigma, inputs["noise"])
        elif self.last and not network.contacts:
            logits, features = network.refine(heads._replace(logits=logits), known)
            if inputs.get("noise") is not None:
                logits += network.detail(features, inputs["noise"])
        cells = activate_blocks(network.groups, logits)
        mean = block_means(cells) - np.array(network.mean, np.float32)
        return Denoised(mean, cells, from_blocks(logits, network.coarsening))


class Calibrated(Guidance):
    """It gives calibrated `logits`, and as `cells` each variable's facies indices or values."""

    calibration: Calibration
    variables: Variables = static()

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        found = inner(x, sigma, **inputs)
        logits = self.calibration.apply(self.variables, found.logits)
        columns = to_columns(self.variables, activate(self.variables, logits))
        return found._replace(cells=columns, logits=logits)
