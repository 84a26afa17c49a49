"""Noticing an exemplar that changes from one side to the other."""

import warnings

import numpy as np

from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.scales import WINDOW_CELLS, correlation_lengths


def _change(
    channels: np.ndarray, axis: int, count: int = 4, least_change: float = 0.3, least_ratio: int = 7
) -> float:
    """How much bands across an axis differ, or 0 if its bodies would do that by chance.

    A trend is clear if they differ by the `least_change` of a channel's range, and by `least_ratio`
    times more than chance or else by as much as the cells do.
    """
    width, bands = channels.shape[-1], np.array_split(np.moveaxis(channels, axis, 0), count)
    if any(np.isnan(band).all() for band in bands):
        return 0
    means = np.array([np.nanmean(band.reshape(-1, width), axis=0) for band in bands])
    if (change := np.ptp(means, axis=0).max() / 2) < least_change:
        return 0
    rest = np.concatenate([band - mean for band, mean in zip(bands, means, strict=True)])
    bodies = np.prod(1 + np.divide(bands[0].shape[:-1], 2 * np.array(correlation_lengths(rest))))
    share = means.var(axis=0, ddof=1).sum() / np.nanvar(channels.reshape(-1, width), axis=0).sum()
    return change if share > min(least_ratio / bodies, 1) else 0


def warn_of_trend(exemplar: Exemplar) -> None:
    """Warn if an exemplar is clearly not stationary."""
    ndim, place = exemplar.grid.ndim, exemplar.place
    names = place.section if place and place.section else "xyz"
    for piece in exemplar.pieces:
        step = int(np.ceil((piece[..., 0].size / WINDOW_CELLS) ** (1 / ndim)))
        changes = [_change(piece[(slice(None, None, step),) * ndim], a) for a in range(ndim)]
        if max(changes):
            axis = names[ndim - 1 - int(np.argmax(changes))]
            warnings.warn(
                f"The exemplar is not stationary: along {axis}, a facies' share or a variable's "
                f"level changes by {max(changes):.0%} of its range. Without a trend, realizations "
                f"mix its parts. To keep them in order, give trend={axis!r}.",
                stacklevel=4,
            )
            return
