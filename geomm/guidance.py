"""The protocol of guidance, and a denoiser under any set of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from flax import struct


class Denoised(NamedTuple):
    """What a denoiser makes of x.

    Attributes:
        mean: D(x, σ), the expected x₀.
        cells: The expected cells, of which x₀ holds the block means, and `logits` theirs.
        moved: How far guidance has moved x itself, if it has.
        response: How strongly x answered that guidance.
    """

    mean: Any
    cells: Any = None
    logits: Any = None
    moved: Any = None
    response: Any = None


class Denoiser(struct.PyTreeNode):
    """D(x, σ). It is a value, so whatever it learns on the way is in the one that `after` gives."""

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        raise NotImplementedError

    def after(self, estimate: Denoised) -> Self:
        """The denoiser for the next step."""
        return self

    def on_tile(self, cut: Callable[[Any], Any]) -> Self:
        """The same for a tile of x. `cut` takes a pytree of fields to that tile."""
        return self


Inner = Callable[..., Denoised]


@dataclasses.dataclass(frozen=True)
class Gains:
    """How strongly each kind of guidance acts. Noise levels are in units of the middle one.

    Attributes:
        autoguidance: The step away from the early head's logits, above the level `guided_above`
            and below any level `guided_below`.
        saturation: The level at which a tilt stops growing.
        few_known: A block with less than this weight of known cells near it gets less of their
            mean misfit.
        soft: The tilt for a unit of log odds.
        first, feedback: The tilt for proportions, from their distance to the exemplar's, and from
            the errors of all passes together. Both are over the model's response.
        most_response: Any limit to that. A volume's holds for a far smaller tilt than these.
    """

    autoguidance: float
    guided_above: float
    guided_below: float | None
    saturation: float
    few_known: float
    soft: float
    first: float
    feedback: float
    most_response: float | None

    def away(self, sigma: Any, middle: float) -> Any:
        """The autoguidance at a noise level."""
        below = self.guided_below is None or sigma < self.guided_below * middle
        return self.autoguidance * ((sigma > self.guided_above * middle) & below)


class Guidance(struct.PyTreeNode):
    """It changes what a denoiser sees or gives. Its arrays with the axes of x are cut to a tile."""

    def denoise(self, inner: Inner, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        """`inner(x, sigma, **inputs)` under this guidance."""
        raise NotImplementedError

    def after(self, estimate: Denoised) -> Self:
        """The guidance for the next step, given the result of all guidance together."""
        return self


class Guided(Denoiser):
    """A denoiser within each guidance in turn."""

    inner: Denoiser
    guidance: tuple[Guidance, ...] = ()

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        denoise: Inner = self.inner
        for each in self.guidance:
            denoise = functools.partial(each.denoise, denoise)
        return denoise(x, sigma, **inputs)

    def after(self, estimate: Denoised) -> Self:
        guidance = tuple(each.after(estimate) for each in self.guidance)
        return self.replace(inner=self.inner.after(estimate), guidance=guidance)

    def on_tile(self, cut: Callable[[Any], Any]) -> Self:
        return self.replace(inner=self.inner.on_tile(cut), guidance=cut(self.guidance))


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
