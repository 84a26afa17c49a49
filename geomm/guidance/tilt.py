"""Soft data, and any other exponential tilt of the prior."""

from typing import Any

from geomm.diffusion.canvas import Canvas
from geomm.diffusion.solver import Denoised
from geomm.guidance.guided import Gains, Guidance, Inner
from geomm.patches import pool


class Tilt(Guidance):
    """D(x + σ²λ, σ), which is the denoiser of the prior times exp(λ·x₀).

    So the network itself decides how to comply, and at a low noise level, where it could only
    thicken the bodies, the tilt has faded. The cells of one body repeat each other's evidence, so
    σ counts in `middle` levels. It levels off where the network has seen nothing like it.
    """

    field: Any
    middle: float
    saturation: float

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        share = (sigma / self.middle) ** 2
        return inner(x + share / (1 + share / self.saturation**2) * self.field, sigma, **inputs)


def soft_data(odds: Any, width: int, canvas: Canvas, middle: float, gains: Gains) -> Tilt:
    """The tilt for (*shape, channels) log odds, which are centred over `width` channels."""
    gain = gains.soft / min(width, 2)  # Two facies share one channel.
    return Tilt(gain * pool(canvas.placed(odds, 0), canvas.block), middle, gains.saturation)
