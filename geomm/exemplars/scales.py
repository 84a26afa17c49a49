"""An exemplar's correlation lengths, the scales and patch sizes that follow, and its drift."""

import dataclasses

import numpy as np
import scipy

from geomm import stats
from geomm.errors import warn
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.variables import Variables, channel_owners
from geomm.grid import Shape, centre, spread_windows

# Of a larger exemplar, the centre is enough to measure lengths.
WINDOW_CELLS = 2**21
# It is thin if more than this share of the runs between contacts have at most so many cells.
_THIN_SHARE, _THIN_CELLS = 0.15, 4
# The correlation lengths from which the coarsening is 4, and 8.
_MEDIUM_LENGTH, _LONG_LENGTH = 3, 24
# The exemplar spans at least so many coarse cells at the finest level, and at the two above.
_FEWEST_CELLS, _FEWEST_BY_LEVEL = 6, (12, 6)
# The side of a patch in 2D and 3D, and the coarse cells that the scales of patches span.
_PATCH_SIDE, _SPANS = {2: 8, 3: 4}, (2, 4, 8, 16)


@dataclasses.dataclass(frozen=True)
class Scales:
    """How an exemplar is resolved. Each shape has one entry for each array axis.

    Attributes:
        coarsening: The block of cells that the generator's finest features stand for.
        factors: The upsampling between its three levels, from coarse to fine.
        patch: The side of a multi-scale patch, in pooled cells.
        pools: The pooling of each scale of patches, from fine to coarse.
        nugget: For each channel, whether it varies from cell to cell: a continuous variable does,
            and so do facies that the exemplar has as specks.
        lengths: The correlation lengths.
    """

    coarsening: Shape
    factors: tuple[Shape, ...]
    patch: Shape
    pools: tuple[Shape, ...]
    nugget: tuple[bool, ...]
    lengths: tuple[float, ...]

    @property
    def block(self) -> Shape:
        """See `half_block`."""
        return half_block(self.coarsening)


def half_block(coarsening: Shape) -> Shape:
    """The finest detail that interpolated logits control."""
    return tuple(max(1, g // 2) for g in coarsening)


def correlation_lengths(channels: np.ndarray) -> tuple[float, ...]:
    """The lag along each axis at which the correlation falls to 1/e, or else infinity."""
    fields = [f for f in np.moveaxis(channels, -1, 0) if not np.isnan(f).all()]
    level = (1 - np.exp(-1)) * sum(np.nanvar(field) for field in fields)
    lengths = []
    for axis, n in enumerate(channels.shape[:-1]):
        curve = sum((stats.variogram(f, axis, n // 2 + 1) for f in fields), np.zeros(n // 2 + 1))
        lag = int(np.argmax(curve > level))
        lengths.append(
            float(np.interp(level, curve[lag - 1 : lag + 1], [lag - 1, lag])) if lag else np.inf
        )
    return tuple(lengths)


def _has_specks(field: np.ndarray, share: float = 0.002) -> bool:
    """Whether more than this share of its cells stand alone."""
    # The Laplacian of ±1 values is this large only where every face neighbour differs.
    alone = np.abs(scipy.ndimage.laplace(field)) == 4 * field.ndim
    return bool(alone.mean() > share)


def has_teeth(channels: np.ndarray, share: float = 0.005) -> bool:
    """Whether single cells often stick out of its contacts, in map view.

    That is, more than this share of the cells at contacts differ from three neighbours.
    """
    layers = channels[centre(channels.shape[:-1], WINDOW_CELLS)]
    second = (scipy.ndimage.correlate1d(layers, (1, -2, 1), axis) for axis in (-3, -2))
    unlike = np.abs(sum(second)) / 2
    return bool((unlike >= 3).sum() > share * (unlike > 0).sum())


def _thin_share(field: np.ndarray, cells: int) -> float:
    """Of the runs between contacts, along the axis where it is largest, the share this short."""
    shares = [0.0]
    for axis in range(field.ndim):
        rows = np.moveaxis(field, axis, -1).reshape(-1, field.shape[axis])
        lines, places = np.nonzero(np.abs(np.diff(rows)) > 1)
        runs = np.diff(places)[np.diff(lines) == 0]
        shares.append((runs <= cells).sum() / max(len(runs), 1))
    return max(shares)


def _power_of_two(limit: float) -> int:
    """The largest power of two within the limit, and at least 1."""
    return 2 ** int(np.log2(max(limit, 1)))


def choose_scales(variables: Variables, channels: np.ndarray) -> Scales:
    """The scales for an exemplar's (*space, channels) array."""
    shape = channels.shape[:-1]
    window = channels[centre(shape, WINDOW_CELLS)]
    lengths = correlation_lengths(window)
    owners = channel_owners(variables)
    facies = [window[..., c] for c, variable in enumerate(owners) if variable.codes]
    # In 3D a smaller block would cost eight times as much.
    thin = len(shape) == 2 and bool(facies)
    thin = thin and float(np.mean([_thin_share(f, _THIN_CELLS) for f in facies])) > _THIN_SHARE
    # A block must resolve the thinnest bodies, yet be coarse enough to see the longest ones.
    blocks = [2 if thin or n < _MEDIUM_LENGTH else 4 if n < _LONG_LENGTH else 8 for n in lengths]
    coarsening = tuple(map(min, blocks, [_power_of_two(n / _FEWEST_CELLS) for n in shape]))
    factors = tuple(
        tuple(2 if g * reach <= n else 1 for n, g in zip(shape, coarsening, strict=True))
        for reach in _FEWEST_BY_LEVEL
    )
    side = _PATCH_SIDE[len(shape)]
    patch = tuple(min(side, max(2, n // 2)) for n in shape)
    axes = list(zip(shape, coarsening, patch, strict=True))
    pools = [(1,) * len(shape)]
    for span in _SPANS:
        pools.append(tuple(_power_of_two(min(span * g / side, n / (2 * p))) for n, g, p in axes))
    nugget = tuple(not v.codes or _has_specks(window[..., c]) for c, v in enumerate(owners))
    return Scales(coarsening, factors, patch, tuple(dict.fromkeys(pools)), nugget, lengths)


def noise_levels(
    channels: np.ndarray,
    factors: tuple[float, ...] = (0.9, 0.9, 2.7),
    shares: tuple[float, ...] = (0.08, 0.5, 0.9),
    least_ratio: int = 3,
) -> tuple[float, float, float]:
    """The levels of noise that hide the exemplar's finest detail, half of it, and all of it.

    White noise of size σ hides the frequencies whose power is below σ².
    The levels are these `factors` times the amplitudes below which these `shares` of the variance
    lie.
    """
    parts = (channels[window] for window in spread_windows(channels.shape[:-1], WINDOW_CELLS))
    part = max(parts, key=lambda part: np.nansum(np.abs(np.diff(part, axis=0))))
    fields = np.moveaxis(part, -1, 0)
    power = sum(np.square(np.abs(scipy.fft.fftn(np.nan_to_num(f - np.nanmean(f))))) for f in fields)
    # A contact changes two channels, however many there are.
    power = power / np.count_nonzero(~np.isnan(fields[0])) / min(len(fields), 2)
    power = np.sort(scipy.ndimage.gaussian_filter(power, 1, mode="wrap"), axis=None).astype(float)
    places = np.searchsorted(np.cumsum(power) / power.sum(), shares)
    low, middle, high = np.sqrt(power[places]) * factors
    levels = min(low, middle / least_ratio), middle, high
    # Rounded, so that every machine finds the same layout for a run that it resumes.
    return tuple(float(f"{level:.2g}") for level in levels)  # type: ignore[return-value]


def _change(
    channels: np.ndarray, axis: int, count: int = 4, least_change: float = 0.3, least_ratio: int = 7
) -> float:
    """How much bands across an axis differ, or 0 if its bodies would do that by chance.

    A trend is clear if they differ by the `least_change` of a channel's range, and by `least_ratio`
    times more than chance or else by as much as the cells do.
    """
    width = channels.shape[-1]
    bands = np.array_split(np.moveaxis(channels, axis, 0), count)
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
    ndim = exemplar.grid.ndim
    place = exemplar.place
    names = place.section if place and place.section else "xyz"
    for piece in exemplar.pieces:
        step = int(np.ceil((piece[..., 0].size / WINDOW_CELLS) ** (1 / ndim)))
        changes = [_change(piece[(slice(None, None, step),) * ndim], a) for a in range(ndim)]
        if max(changes):
            axis = names[ndim - 1 - int(np.argmax(changes))]
            warn(
                f"The exemplar is not stationary: along {axis}, a facies' share or a variable's "
                f"level changes by {max(changes):.0%} of its range. Without a trend, realizations "
                f"mix its parts. To keep them in order, give trend={axis!r}."
            )
            return
