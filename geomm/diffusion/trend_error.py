"""How far a trend is out of place, as the wells show it.

A trend is a guess, and a well is a fact. The trend's map is taken to be either right, or displaced
by a smooth random field. Importance sampling gives that field's mean, given the facies in the
wells. Their likelihood comes from the exemplar's proportions at each value of its own trend.
"""

import functools
import itertools
from typing import cast

import numpy as np
import scipy

from geomm.conditioning.conditions import Conditions
from geomm.conditioning.controls import Controls, Maps
from geomm.diffusion.network import DenoisingNetwork
from geomm.exemplars.variables import Variables, spans
from geomm.grid import Shape


def _waves(places: np.ndarray, orders: int = 3) -> np.ndarray:
    """The first cosines at (..., ndim) places in the unit box, weighted by a smooth spectrum."""
    numbers = np.array(list(itertools.product(range(orders), repeat=places.shape[-1])))
    spectrum = np.exp(-np.square(numbers).sum(axis=1) / orders)
    axes = zip(np.moveaxis(places, -1, 0), numbers.T, strict=True)
    cosines = (np.cos(np.pi * place[..., None] * number) for place, number in axes)
    return functools.reduce(np.multiply, cosines) * spectrum


def _at(field: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The (..., columns) of a map at places in the unit box. Beyond that it has its rim's."""
    indices = np.moveaxis(places * field.shape[:-1] - 0.5, -1, 0)
    interpolated = functools.partial(scipy.ndimage.map_coordinates, order=1, mode="nearest")
    return np.stack([interpolated(column, indices) for column in np.moveaxis(field, -1, 0)], -1)


def _log_likelihood(
    means: np.ndarray, facies: np.ndarray, trends: np.ndarray, least: float = 0.01
) -> np.ndarray:
    """Of each well's facies, under (draws, wells) places among the knots.

    Args:
        means: The (wells, knots, channels) means of the facies' channels.
        facies: The wells' (wells, channels) of ±1.
        least: No chance is lower, so that one wrong log cannot outweigh the others.
    """
    # The one channel of two facies tells of both. Of several, the one that is 1 counts.
    told = facies if facies.shape[1] == 1 else facies > 0
    chances = (1 + np.einsum("wkc,wc->wk", means, told)) / 2
    knots = np.arange(chances.shape[1])
    wells = zip(trends.T, chances, strict=True)
    between = np.column_stack([np.interp(trend, knots, chance) for trend, chance in wells])
    return np.log(np.maximum(between, least))


def _posterior(log_likelihoods: np.ndarray, fewest: int = 16) -> np.ndarray:
    """The weights of draws from the prior. Those of the `fewest` likeliest are all the same."""
    weights = np.exp(np.minimum(log_likelihoods - np.sort(log_likelihoods)[-fewest], 0))
    return weights / weights.sum()


def moved_trend(
    network: DenoisingNetwork,
    maps: Maps,
    conditions: Conditions,
    variables: Variables,
    body: Shape,
    draws: int = 4096,
    most_cells: int = 1024,
    deviation: float = 1 / 6,
) -> np.ndarray:
    """The map of the trend, moved to where the facies of the hard data put it.

    Args:
        body: The hard data within a box of so many cells count as one datum.
        draws: Those of the displacement. Half of them are 0.
        most_cells: Of more hard data than this, a random choice is used.
        deviation: That of the mean displacement along each axis, over the grid's side.
    """
    trend = maps["trend"]
    if not np.ptp(trend):
        return trend
    controls = cast(Controls, network.controls)
    rng = np.random.default_rng(0)
    shape = np.array(conditions.target.shape)
    exemplar_map = maps.get("exemplar_map", np.ones([1] * trend.ndim))
    means = np.add(network.mean, controls.offsets).reshape(
        -1, len(controls.knots), network.channels
    )
    amplitudes = deviation * rng.normal(size=(draws, len(_waves(shape)), len(shape)))
    amplitudes[: draws // 2] = 0
    of_variables = []
    for variable, span in spans(variables):
        is_logged = ~np.isnan(conditions.wells[..., span.start])
        if not variable.codes or not is_logged.any():
            continue
        cells = rng.permutation(np.argwhere(is_logged))[:most_cells]
        places = (cells + 0.5) / shape
        at_wells = np.tensordot(_at(exemplar_map, places), means[..., span], 1)
        trends = _at(trend, places + _waves(places) @ amplitudes)[..., 0]
        each = _log_likelihood(at_wells, conditions.wells[*cells.T, span], trends)
        _, box, counts = np.unique(cells // body, axis=0, return_inverse=True, return_counts=True)
        of_variables.append(each @ (1 / counts[box.ravel()]))
    if not of_variables:
        return trend
    mean = np.tensordot(_posterior(np.sum(of_variables, axis=0)), amplitudes, 1)
    sides = np.maximum(-(-shape // network.unet_block), trend.shape[:-1])
    layers = (np.moveaxis(np.indices(sides), 0, -1) + 0.5) / sides
    return np.stack([_at(trend, layer + _waves(layer) @ mean) for layer in layers])
