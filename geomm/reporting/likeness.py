"""The paper's MMD with a trained denoiser as its encoder, and where a grid is least like rock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm import kernels
from geomm.diffusion.generator import diffusion_of
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.variables import to_channels
from geomm.grid import centre
from geomm.model.model import Model
from geomm.patches import pool

# The features that the MMD compares, those of the rock that a map searches, and a grid's cells.
_COMPARED, _SEARCHED, _CELLS = 4096, 16_384, 2**19
_SHIFTS, _MAPS, _TINY = 8, 4, 1e-6


class Likeness(NamedTuple):
    """The MMD², and for the first grids each cell's distance from the most similar rock, or NaN."""

    mmd2: float
    maps: np.ndarray


@jax.jit
def _encode(model: Model, channels: Array, level: float = 0.3) -> Array:
    """The U-Net's last features of one image, with NaN beside its border and any gap.

    Bodies show through noise of this `level`, over the middle one. Specks do not.
    """
    network = diffusion_of(model).network.bind(model.weights)
    x = pool(channels[None], network.coarsening) - np.array(network.mean, np.float32)
    features = network(jnp.nan_to_num(x), level * network.middle, None, None).features[0]
    gaps = pool(x, network.factors[0])[0, ..., :1]
    for axis in (axis for axis, n in enumerate(gaps.shape[:-1]) if n > 3):
        rims = [(1, 1) if other == axis else (0, 0) for other in range(gaps.ndim)]
        wider = jnp.moveaxis(jnp.pad(gaps, rims, constant_values=jnp.nan), axis, 0)
        gaps = jnp.moveaxis(wider[:-2] + wider[1:-1] + wider[2:], 0, axis)
    return features + 0 * gaps


def _features(model: Model, grid: np.ndarray, shift: np.ndarray | int = 0) -> np.ndarray:
    stride = np.array(model.spec.network.stride)
    channels = to_channels(model.spec.variables, grid)
    sides = -(-(channels.shape[:-1] + stride) // stride) * stride
    whole = np.full((*sides, channels.shape[-1]), np.nan, np.float32)
    start = np.broadcast_to(shift, len(sides))
    whole[*map(slice, start, start + channels.shape[:-1])] = channels
    return np.asarray(_encode(model, whole))


def likeness(model: Model, exemplar: Exemplar, real: np.ndarray, ensemble: np.ndarray) -> Likeness:
    """Both stacks are (n, *space, variables)."""
    refusal = "feature_mmd needs a model of the default preset, without controls."
    if diffusion_of(model, refusal).network.controls:
        raise GeommError(refusal)
    kinds = [[v.codes for v in each.variables] for each in (model.spec, exemplar)]
    if kinds[0] != kinds[1] or len(model.spec.shape) != exemplar.grid.ndim:
        raise GeommError("The model has other facies, variables or axes than the exemplar.")
    rng = np.random.default_rng(0)
    block = diffusion_of(model).network.unet_block

    def drawn(grids: np.ndarray, count: int) -> np.ndarray:
        """Features from every place in the lattice."""
        grids = grids[:, *centre(grids.shape[1:-1], _CELLS)]
        turns = range(max(_SHIFTS, min(len(grids), _SHIFTS**2)))
        stride = model.spec.network.stride
        of_grids = [_features(model, grids[i % len(grids)], rng.integers(stride)) for i in turns]
        rows = np.reshape(of_grids, (-1, of_grids[0].shape[-1]))
        return rng.permutation(rows[~np.isnan(rows[:, 0])])[:count]

    rock, made = drawn(real, _SEARCHED), drawn(ensemble, _COMPARED)
    if min(len(rock), len(made)) < 2:
        return Likeness(np.nan, np.full(ensemble[:_MAPS, ..., 0].shape, np.nan))
    length = np.sqrt(2 * rock.shape[1] * rock.var(axis=0)) + _TINY
    rock = rock / length
    made = made / length
    maps = []
    window = centre(ensemble.shape[1:-1], _CELLS)
    for grid in ensemble[:_MAPS, *window]:
        features = _features(model, grid) / length
        batches = features[..., 0].size // 2048 + 1
        parts = np.array_split(features.reshape(-1, rock.shape[1]), batches)
        nearest = np.concatenate([kernels.squared_distances(p, rock).min(axis=1) for p in parts])
        places = (np.arange(n) // side for n, side in zip(grid.shape, block, strict=False))
        distances = np.sqrt(nearest) + 0 * features[..., 0].ravel()
        maps.append(distances.reshape(features.shape[:-1])[np.ix_(*places)])
    return Likeness(float(kernels.mmd2(made, rock[:_COMPARED])), np.array(maps))
