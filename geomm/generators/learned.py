"""The network as a denoiser, and the last step from its logits to a realization's."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from geomm.arrays import static
from geomm.data.variables import Variables, activate, to_columns
from geomm.diffusion.solver import Denoised, Denoiser, Solver, solve
from geomm.guidance.guided import Gains, Guidance, Inner
from geomm.model.calibration import Calibration
from geomm.nets.blocks import activate_blocks, block_means, from_blocks
from geomm.nets.denoiser import DenoisingNetwork, Heads


@dataclasses.dataclass(frozen=True)
class Drawing:
    """A second, short diffusion, on single cells. Its fresh noise is scaled by `noise`."""

    sigmas: tuple[float, ...]
    solver: Solver
    noise: float


class _Cells(Denoiser):
    """`Contacts` after one run of the U-Net."""

    weights: Any
    heads: Heads
    known: Any
    network: DenoisingNetwork = static()

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        logits = self.network.bind(self.weights).place(self.heads, self.known, x, sigma)
        return Denoised(activate_blocks(self.network.groups, logits), logits=logits)


class Learned(Denoiser):
    """The U-Net under autoguidance (Karras et al., 2024). The `last` pass also places each cell.

    The logits step away from those of an early head, which makes more of the same faults.
    """

    weights: Any
    network: DenoisingNetwork = static()
    gains: Gains = static()
    last: bool = static()
    drawing: Drawing | None = static()

    def _drawn(self, drawing: Drawing, heads: Heads, known: Any, noise: Any) -> Any:
        sigmas, denoiser = (
            np.array(drawing.sigmas, "f4"),
            _Cells(self.weights, heads, known, self.network),
        )
        noise = noise.reshape(*noise.shape[:-1], len(sigmas), -1, self.network.channels)
        noise = drawing.noise * jnp.moveaxis(noise, -3, 0).swapaxes(-1, -2)
        y = activate_blocks(self.network.groups, heads.logits) + sigmas[0] * noise[0]
        y, _ = solve(drawing.solver, denoiser, y, sigmas, noise[1:])
        return denoiser(y, sigmas[-1]).logits

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        network, known = self.network.bind(self.weights), inputs.get("known")
        heads = network(x, sigma, known, inputs.get("controls"))
        away = self.gains.autoguidance * (sigma > self.gains.guided_above * network.middle)
        logits = heads.logits + away * (heads.logits - heads.early)
        if self.last and self.drawing:
            logits = self._drawn(
                self.drawing, heads._replace(logits=logits), known, inputs["noise"]
            )
        elif self.last:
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
