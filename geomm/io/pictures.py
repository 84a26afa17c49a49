"""PNG and JPEG, and facies from colours. A picture's top row is the grid's northern one."""

import dataclasses
import itertools
import json
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy
from PIL import Image, ImageOps, PngImagePlugin

from geomm.errors import GeommError
from geomm.grid import Grid, as_volume, from_volume
from geomm.io.extras import decoding

RGB = ("R", "G", "B")
# How far a colour may be from a facies' own or from a blend of two, without loss and in a JPEG.
_EXACT_TOLERANCE, _LOSSY_TOLERANCE = 3, 20


def _distinct(rgb: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    packed = rgb @ [65536, 256, 1]
    packed, index, counts = np.unique(packed, return_inverse=True, return_counts=True)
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
    palette, stray = [], 0.0
    while counts.sum() > rarest * flat.size * bool(tolerance):
        distances = np.abs(colours - colours[counts.argmax()]).max(axis=1)
        near = distances <= 1.5 * tolerance
        if counts[near].sum() > rarest * flat.size * bool(tolerance):
            palette.append(colours[counts.argmax()])
        stray += distances[near] @ counts[near]
        colours = colours[~near]
        counts = counts[~near]
        if len(palette) > most:
            return None
    contrasts = [np.abs(a - b).max() for a, b in itertools.combinations(palette, 2)]
    distinct = contrasts and min(contrasts) >= least_contrast
    return np.array(palette) if distinct and stray <= most_stray * flat.sum() else None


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
    sure = [~unsure & (labels == i) for i in range(len(facies))]
    far = [~scipy.ndimage.maximum_filter(cells, nearby)[unsure] for cells in sure]
    pixels = rgb[unsure].astype(float)
    cost = np.full(len(pixels), np.inf)
    error = np.zeros(len(pixels))
    chosen = labels[unsure]
    for a, b in itertools.combinations(range(len(facies)), 2):
        step = facies[b] - facies[a]
        along = ((pixels - facies[a]) @ step / (step @ step)).clip(0, 1)
        off = np.abs(pixels - facies[a] - along[:, None] * step).max(axis=1)
        penalty = np.where(along < 0.5, 1.5 * far[a] + 0.5 * far[b], 0.5 * far[a] + 1.5 * far[b])
        trial_cost = off + tolerance * penalty
        better = trial_cost < cost
        cost[better] = trial_cost[better]
        error[better] = off[better]
        chosen[better] = np.where(along < 0.5, a, b)[better]
    # Where three facies meet, a pixel is no blend of two.
    junctions = len(facies) - np.sum(far, axis=0) > 2
    unexplained = ~junctions & (error > (3 if lossy else 1) * tolerance)
    if unexplained.sum() > most_unexplained * flat.size * lossy:
        return None
    labels[unsure] = chosen
    return facies[labels]


def from_colours(
    rgba: np.ndarray, *, lossy: bool = False, exact: bool = False, most_colours: int = 64
) -> Grid:
    """Grey levels, facies for a few colours, or else three variables. Transparent is no data."""
    rgb = rgba[..., :3].astype(np.int32)
    notes = []
    seen = rgba[..., 3] > 0 if rgba.shape[-1] == 4 else np.ones(rgb.shape[:-1], bool)
    colours, index, _ = _distinct(rgb[seen])
    if (
        len(colours) > 2
        and rgb.ndim == 3
        and not exact
        and (clean := unblurred(rgb, lossy)) is not None
    ):
        before = len(colours)
        colours, index, _ = _distinct(clean[seen])
        notes.append(
            f"its {before:,} colours are {len(colours)} facies with blurred contacts, and were "
            "merged; colours=exact keeps them all"
        )
    few = len(colours) <= most_colours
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


KEY = "geomm"
NORTH_UP = "its top row is the northern one"


def to_description(grid: Grid) -> dict[str, Any]:
    """What a picture's format has no place for, as JSON values."""
    values, origin, spacing = as_volume(grid)
    place = {"origin": origin, "spacing": spacing, "angle": grid.angle, "crs": grid.crs}
    return {"shape": values.shape, "names": grid.names} | place


def from_description(volume: np.ndarray, description: dict[str, Any]) -> Grid:
    """The grid of (z, y, x, variable) values that `to_description` described."""
    names = [str(name) for name in description["names"]]
    grid = from_volume(volume, names, description["origin"], description["spacing"])
    angle = description.get("angle", 0)
    crs = str(description.get("crs", ""))
    return dataclasses.replace(grid, angle=angle, crs=crs).placed(bool(angle or crs))


def read_picture(path: Path, colours: str) -> Grid:
    """Any picture that Pillow opens."""
    with decoding("picture"), Image.open(path, formats=["PNG", "JPEG", "BMP", "GIF"]) as image:
        notes = json.loads(image.info.get(KEY, "{}"))
        if notes and image.size == (notes["shape"][2], notes["shape"][0] * notes["shape"][1]):
            pixels = np.asarray(image)[::-1]
            if "codes" in notes:
                pixels = np.array(notes["codes"])[pixels]
            elif "range" in notes:
                pixels = np.interp(pixels, [1, 65535], notes["range"], left=np.nan)
            elif image.mode == "RGBA":
                pixels = np.where(pixels[..., 3:] > 0, pixels[..., :3], np.nan)
            grid = from_description(pixels.reshape(notes["shape"]), notes)
            return dataclasses.replace(grid, colours=tuple(map(tuple, notes["colours"])))
        upright = ImageOps.exif_transpose(image)
        if upright.mode.startswith(("I", "F")):
            return Grid(np.array(upright)[::-1]).noting(NORTH_UP)
        rgba = np.asarray(upright.convert("RGBA"))[::-1]
        if upright.mode == "P" and colours == "indices":
            indices = np.ma.array(np.asarray(upright)[::-1], mask=rgba[..., 3] == 0)
            used, first = np.unique(indices.data, return_index=True)
            table = np.column_stack([used, rgba.reshape(-1, 4)[first, :3]]).tolist()
            grid = Grid(indices, colours=tuple(map(tuple, table)))
            return grid.noting(NORTH_UP, "the codes are the palette's indices")
        grid = from_colours(rgba, lossy=image.format == "JPEG", exact=colours != "auto")
        hints = ["colours=indices takes the palette's"] if upright.mode == "P" else []
        return grid.noting(NORTH_UP, *hints)


def check_png_variables(names: tuple[str, ...]) -> None:
    """Refuse variables that a PNG cannot hold."""
    if len(names) > 1 and tuple(name.upper() for name in names) != RGB:
        raise GeommError(
            f"A PNG holds one variable or R, G and B, not {', '.join(names)}. Use TIFF."
        )


def write_png(file: IO[bytes], grid: Grid) -> None:
    """Facies as a palette, colour as 8 bits, and other values as 16-bit grey over their range.

    The layers of a 3D grid stand one above another.
    """
    check_png_variables(grid.names)
    pixels = grid.values.reshape(-1, grid.shape[-1], len(grid.names))[::-1]
    seen = ~np.isnan(pixels).any(axis=-1)
    codes = np.unique(pixels[seen])
    notes = to_description(grid) | {"colours": grid.colours}
    options = {}
    if len(grid.names) > 1:
        rgb = np.nan_to_num(pixels).round().clip(0, 255)
        image = Image.fromarray((rgb if seen.all() else np.dstack([rgb, 255 * seen])).astype("u1"))
    elif len(codes) < 256:
        import matplotlib  # Reading need not wait for it.

        shades = matplotlib.colormaps["viridis"](np.linspace(0, 1, len(codes)), bytes=True)
        given = {code: colour for code, *colour in grid.colours}
        palette = [given.get(code, shade[:3]) for code, shade in zip(codes, shades, strict=True)]
        image = Image.fromarray(np.searchsorted(codes, pixels[..., 0]).astype(np.uint8))
        image.putpalette(np.array([*palette, (255, 255, 255)], np.uint8).tobytes())
        notes["codes"] = codes.tolist() + [np.nan] * (not seen.all())
        options = {} if seen.all() else {"transparency": len(codes)}
    else:
        notes["range"] = [float(codes[0]), float(codes[-1])]
        grey = np.interp(pixels[..., 0], notes["range"], [1, 65535])
        image = Image.fromarray(np.nan_to_num(grey).round().astype(np.uint16))
    info = PngImagePlugin.PngInfo()
    info.add_text(KEY, json.dumps(notes))
    image.save(file, format="PNG", pnginfo=info, **options)
