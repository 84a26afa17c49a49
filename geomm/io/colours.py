"""From a picture's colours to facies, also where compression or anti-aliasing blurred them."""

import itertools

import numpy as np
import scipy

from geomm.grid import Grid

RGB = ("R", "G", "B")
_MAX_COLOURS = 64
# How far a colour may be from a facies' own or from a blend of two, without loss and in a JPEG.
_EXACT_TOLERANCE, _LOSSY_TOLERANCE = 3, 20


def _distinct(rgb: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    packed, index, counts = np.unique(
        rgb @ [65536, 256, 1], return_inverse=True, return_counts=True
    )
    return np.stack([packed >> 16, packed >> 8 & 255, packed & 255], axis=-1), index, counts


def _flat_colours(
    rgb: np.ndarray,
    flat: np.ndarray,
    tolerance: int,
    most: int = 16,
    least_contrast: int = 24,
    most_stray: float = 3.5,
    rarest: float = 0.001,
) -> np.ndarray | None:
    """The few colours of the flat areas, commonest first, or None if they are many.

    On average they stray by `most_stray` or less.
    """
    colours, _, counts = _distinct(rgb[flat])
    found, stray = [], 0.0
    while counts.sum() > rarest * flat.size * bool(tolerance):
        distances = np.abs(colours - colours[counts.argmax()]).max(axis=1)
        near = distances <= 1.5 * tolerance
        if counts[near].sum() > rarest * flat.size * bool(tolerance):
            found.append(colours[counts.argmax()])
        stray += distances[near] @ counts[near]
        colours, counts = colours[~near], counts[~near]
        if len(found) > most:
            return None
    contrasts = [np.abs(a - b).max() for a, b in itertools.combinations(found, 2)]
    distinct = contrasts and min(contrasts) >= least_contrast
    return np.array(found) if distinct and stray <= most_stray * flat.sum() else None


def unblurred(
    rgb: np.ndarray,
    lossy: bool,
    least_flat: float = 0.25,
    most_unexplained: float = 0.01,
    fewest_blends: int = 3,
    nearby: int = 7,
) -> np.ndarray | None:
    """(y, x, 3) colours with each blend moved to its nearer facies, or None if it has no blends.

    In a blurred picture of facies, the share `least_flat` of the pixels lie in flat areas, and
    nearly all others are blends. Fewer colours between those than `fewest_blends` are thin facies
    of their own.
    """
    wobble, tolerance = (_LOSSY_TOLERANCE,) * 2 if lossy else (0, _EXACT_TOLERANCE)
    spread = scipy.ndimage.morphological_gradient(rgb, (3, 3, 1)).max(axis=-1)
    flat = spread <= wobble
    facies = _flat_colours(rgb, flat, wobble) if flat.mean() >= least_flat else None
    if facies is None:
        return None
    distances = np.stack([np.abs(rgb - colour).max(axis=-1) for colour in facies])
    labels = distances.argmin(axis=0)
    unsure = ~flat | (distances.min(axis=0) > wobble)
    if len(_distinct(rgb[distances.min(axis=0) > 0])[0]) < fewest_blends:
        return None
    # A blend of two facies can look like a third, so those with a flat area nearby come first.
    far = [
        ~scipy.ndimage.maximum_filter(~unsure & (labels == i), nearby)[unsure]
        for i in range(len(facies))
    ]
    pixels = rgb[unsure].astype(float)
    cost, error, chosen = np.full(len(pixels), np.inf), np.zeros(len(pixels)), labels[unsure]
    for a, b in itertools.combinations(range(len(facies)), 2):
        step = facies[b] - facies[a]
        along = ((pixels - facies[a]) @ step / (step @ step)).clip(0, 1)
        off = np.abs(pixels - facies[a] - along[:, None] * step).max(axis=1)
        own = off + tolerance * np.where(
            along < 0.5, 1.5 * far[a] + 0.5 * far[b], 0.5 * far[a] + 1.5 * far[b]
        )
        better = own < cost
        cost[better], error[better], chosen[better] = (
            own[better],
            off[better],
            np.where(along < 0.5, a, b)[better],
        )
    # Where three facies meet, a pixel is no blend of two.
    junctions = len(facies) - np.sum(far, axis=0) > 2
    unexplained = ~junctions & (error > (3 if lossy else 1) * tolerance)
    if unexplained.sum() > most_unexplained * flat.size * lossy:
        return None
    labels[unsure] = chosen
    return facies[labels]


def from_colours(rgba: np.ndarray, *, lossy: bool = False, exact: bool = False) -> Grid:
    """Grey levels, facies for a few colours, or else three variables. Transparent is no data."""
    rgb, notes = rgba[..., :3].astype(np.int32), []
    seen = rgba[..., 3] > 0 if rgba.shape[-1] == 4 else np.ones(rgb.shape[:-1], bool)
    colours, index, _ = _distinct(rgb[seen])
    if (
        len(colours) > 2
        and rgb.ndim == 3
        and not exact
        and (clean := unblurred(rgb, lossy)) is not None
    ):
        before, (colours, index, _) = len(colours), _distinct(clean[seen])
        notes.append(
            f"its {before:,} colours are {len(colours)} facies with blurred contacts, and were "
            "merged; colours=exact keeps them all"
        )
    few = len(colours) <= _MAX_COLOURS
    if not few and np.ptp(colours, axis=1).any():
        return Grid(rgb if seen.all() else np.where(seen[..., None], rgb, np.nan), RGB)
    # A colour's code is its grey level, so that a picture gives the same facies in every mode.
    codes = (colours @ [19595, 38470, 7471] + 32768) >> 16
    tied = len(set(codes)) < len(codes)
    codes = np.argsort(np.argsort(codes, kind="stable")) if tied else codes
    notes.append(f"the codes are the colours' {'ranks by grey level' if tied else 'grey levels'}")
    values = np.zeros(seen.shape, np.int64) if seen.all() else np.full(seen.shape, np.nan)
    values[seen] = codes[index]
    table = np.column_stack([codes, colours]).tolist() if few else []
    return Grid(values, colours=tuple(sorted(tuple(row) for row in table))).noting(*notes)
