"""Windows of the exemplar that teach a generator its controls."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from geomm.arrays import static
from geomm.conditioning.controls import MAX_SCALE, ControlPlan, Controls, Maps
from geomm.diffusion.generator import Diffusion
from geomm.diffusion.warping import interpolated, sharpened, without_stairs
from geomm.diffusion.windows import Window, Windows, windows
from geomm.exemplars.exemplar import Exemplar, side_by_side
from geomm.exemplars.variables import Variables
from geomm.grid import Shape

# The error in a window's trend: as far as moves the channels' means by this, and at most one knot.
# Its rise across the window along each axis is so many times that.
_BLUR_CHANGE, _BLUR_RISE = 0.3, 1.5


def trend_blur(controls: Controls) -> float:
    """The deviation of the error in a window's trend, in knots. Layers and zones get little."""
    knots = len(controls.knots)
    means = np.reshape(controls.offsets, (-1, knots, len(controls.offsets[0])))
    change = math.sqrt(np.square(np.diff(means, axis=1)).sum(axis=-1).mean())
    return _BLUR_CHANGE / max(change, _BLUR_CHANGE) * (knots / len(controls.trend)) ** 2


class ControlledWindows(Windows):
    """Windows at a random angle and scale. `cells` has the class maps after the channels.

    `usual` has the (values, columns) of the model's own maps of those two.
    """

    usual: Maps = struct.field(kw_only=True)
    controls: Controls = static()
    variables: Variables = static()
    isotropic: float = static(0.5)  # The share of them that are scaled alike along every axis.
    # The share whose angle and scale come from the model's own maps.
    usual_share: float = static(0.35)

    def _geometry(self, key: Array) -> Maps:
        keys = jax.random.split(key, 3)
        ndim = len(self.shape)
        maps = {}
        if self.controls.rotation:
            angle = 2 * np.pi * jax.random.uniform(keys[0])
            maps["rotation"] = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        if self.controls.scale:
            each = math.log2(MAX_SCALE) * jax.random.uniform(keys[1], (ndim,), minval=-1)
            maps["scale"] = jnp.where(jax.random.bernoulli(keys[2], self.isotropic), each[0], each)
        choice, place = jax.random.uniform(jax.random.fold_in(key, len(keys)), (2,))
        for name, values in self.usual.items():
            usual = jnp.asarray(values)[(place * len(values)).astype(jnp.int32)]
            maps[name] = jnp.where(choice < self.usual_share, usual, maps[name])
        return maps

    def _warped(self, corner: Array, flips: Array, maps: Maps) -> Array:
        """(*shape, columns) round the window's centre. Mirroring is in the exemplar's own frame."""
        halves = (np.array(self.shape, np.float32) - 1) / 2
        offsets = [a - half for a, half in zip(jnp.indices(self.shape), halves, strict=True)]
        if "rotation" in maps:
            cos, sin = maps["rotation"]
            y, x = offsets[-2:]
            offsets[-2:] = x * sin + y * cos, x * cos - y * sin
        steps = (1 - 2 * flips) * (2 ** -maps["scale"][::-1] if "scale" in maps else 1)
        places = [c + s * a for c, s, a in zip(corner + halves, steps, offsets, strict=True)]
        sides = zip(places, self.cells.shape, strict=False)
        inside = math.prod((place >= 0) & (place <= n - 1) for place, n in sides)
        window = interpolated(self.cells, jnp.stack(places))
        return sharpened(self.variables, window.at[..., -1].multiply(inside))

    def _blurred(self, key: Array, trend: Array) -> Array:
        """The trend plus a random plane.

        An exact one is a coordinate, by which the network learns where the exemplar's bodies lie.
        It would then repeat them in stripes wherever a trend runs another way.
        """
        level, *rises = jax.random.normal(key, (1 + len(self.shape),))
        ramps = np.ix_(*(np.linspace(-0.5, 0.5, n, dtype=np.float32) for n in self.shape))
        plane = level + _BLUR_RISE * sum(a * ramp for a, ramp in zip(rises, ramps, strict=True))
        error = trend_blur(self.controls) * plane[..., None]
        return (trend + error).clip(0, len(self.controls.knots) - 1)

    def draw(self, key: Array) -> Window:
        place_key, geometry_key = jax.random.split(key)
        corner, flips = self.place(place_key)
        maps = self._geometry(geometry_key)
        window = self._warped(corner, flips, maps) if maps else self.cut(corner, flips)
        width = sum(variable.width for variable in self.variables)
        image, rest = window[..., :width], window[..., width:-1]
        maps = {name: jnp.broadcast_to(m, (*self.shape, len(m))) for name, m in maps.items()}
        if self.controls.trend:
            maps["trend"] = self._blurred(jax.random.fold_in(key, 2), rest[..., :1])
            rest = rest[..., 1:]
        if self.controls.shares:
            maps["exemplar_map"] = rest
        return Window(image, window[..., -1:], flips, maps)


def controlled_windows(
    exemplar: Exemplar,
    planned: ControlPlan,
    maps: Maps,
    generator: Diffusion,
    rng: np.random.Generator,
    seams: Shape,
    blur: float = 0.65,
) -> ControlledWindows:
    """The windows to learn from. Exemplars that a map chooses among are drawn equally often.

    The `blur` is the widest under which a line of single cells stays whole.
    """
    shape = generator.window
    warped = planned.controls.rotation or planned.controls.scale
    smooth = np.logical_not(generator.network.nugget)
    pieces = []
    for index, piece in enumerate(exemplar.pieces):
        channels = without_stairs(piece, (blur,) * len(shape), smooth) if warped else piece
        class_maps = planned.maps(index, piece.shape[:-1]).values()
        pieces.append(np.concatenate([channels, *class_maps], axis=-1))
    plain = windows(pieces, shape, seams, rng, even=bool(planned.controls.shares))
    mirrored = plain.mirrored * (not planned.controls.rotation)
    usual = {k: m.reshape(-1, m.shape[-1]) for k, m in maps.items() if k in ("rotation", "scale")}
    shared = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
    shared |= {"mirrored": mirrored, "controls": planned.controls}
    return ControlledWindows(**shared, variables=exemplar.variables, usual=usual)


def shown(
    source: ControlledWindows,
    seed: int,
    values: int = 2**23,
    fewest: int = 32,
    most: int = 256,
    gutter: int = 16,
) -> np.ndarray:
    """Windows side by side, whose patches are those of realizations under random controls.

    No template of patterns reaches across the `gutter`.
    """
    each = math.prod(source.shape) * source.cells.shape[-1]
    keys = jax.random.split(jax.random.PRNGKey(seed), int(np.clip(values // each, fewest, most)))
    draw = jax.jit(lambda source: jax.lax.map(lambda key: source.draw(key).image, keys))
    return side_by_side(list(np.asarray(draw(source))), gutter, len(source.shape))
