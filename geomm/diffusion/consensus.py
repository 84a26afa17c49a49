"""A denoiser of a volume, from one for the slices across each of several axes."""

from typing import Any, Self

import numpy as np

from geomm.arrays import static
from geomm.diffusion.solver import Denoised, Denoiser
from geomm.grid import Shape
from geomm.patches import pool


def slices_of(volume: np.ndarray, normal: int, block: Shape) -> np.ndarray:
    """The block means of each slice of (*space, channels) across an axis."""
    return np.asarray(pool(np.moveaxis(volume, normal, 0), block))


class Consensus(Denoiser):
    """Each denoiser has its own x and σ, and gives its `cells` as (slices, *plane, channels).

    All go on from the weighted mean of those, round which each keeps its own noise.
    """

    denoisers: tuple[Denoiser, ...]
    weights: Any
    normals: tuple[int, ...] = static()
    blocks: tuple[Shape, ...] = static()

    def __call__(self, x: Any, sigma: Any, **inputs: Any) -> Denoised:
        volume, own = np.zeros((), np.float32), []
        for i, (denoiser, normal) in enumerate(zip(self.denoisers, self.normals, strict=True)):
            found = denoiser(x[i], sigma[i], **{name: each[i] for name, each in inputs.items()})
            volume = volume + self.weights[i] * np.moveaxis(found.cells, 0, normal)
            own.append((found.mean, slices_of(found.cells, 0, self.blocks[i])))
        moved = tuple(
            slices_of(volume, normal, block) - pooled
            for normal, block, (_, pooled) in zip(self.normals, self.blocks, own, strict=True)
        )
        means = tuple(mean + move for (mean, _), move in zip(own, moved, strict=True))
        return Denoised(means, volume, moved=moved)

    def after(self, found: Denoised) -> Self:
        pairs = zip(self.denoisers, found.mean, strict=True)
        return self.replace(denoisers=tuple(each.after(Denoised(mean)) for each, mean in pairs))
