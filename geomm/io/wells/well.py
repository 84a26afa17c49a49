"""A well: a head, a path, and samples or intervals along it. Here they get their x, y and z."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.io.wells.tables import ANGLES, HEIGHTS

Columns = dict[str, np.ndarray]
# From (n,) measured depths to (n, 3) steps east, north and down from the head.
Path = Callable[[np.ndarray], np.ndarray]
_CLOSE, _NEARLY_VERTICAL = 0.02, 0.05


class Samples(NamedTuple):
    """For each point: its row of the log, its x, y and z, and how far down from there it holds.

    `lengths` is how far it holds along the well.
    """

    rows: np.ndarray
    points: np.ndarray
    thickness: np.ndarray
    lengths: np.ndarray


def surveyed(md: np.ndarray, angles: Columns) -> Path:
    """The path by minimum curvature. It runs straight above and below its stations."""
    # A dip counts from the horizontal, and so does an inclination that is negative.
    tilt = angles["inclination" if "inclination" in angles else "dip"]
    if "inclination" not in angles or (tilt < 0).any():
        tilt = 90 + (tilt if (tilt < 0).any() else -tilt)
    turn = angles.get("azimuth", np.full(len(md), np.nan))
    turn = np.radians(np.where(tilt == 0, 0, turn))
    known = ~np.isnan(md + tilt + turn)
    if not known.any() or (np.abs(tilt[known] - 90) > 90).any():
        raise GeommError("its dip or inclination needs an azimuth, and degrees from 0 to 180.")
    md, first = np.unique(md[known], return_index=True)
    tilt = np.radians(tilt[known][first])
    turn = turn[known][first]
    ways = np.stack([np.sin(tilt) * np.sin(turn), np.sin(tilt) * np.cos(turn), np.cos(tilt)], 1)

    def path(depths: np.ndarray) -> np.ndarray:
        # Between two stations the direction turns evenly, which makes each depth a station too.
        stations, which = np.unique(np.r_[0, md, md[-1] + 1, depths], return_inverse=True)
        place = np.interp(stations, md, np.arange(len(md)))
        share = (place % 1)[:, None]
        before = ways[place.astype(int)]
        after = ways[np.ceil(place).astype(int)]
        bend = np.arccos((before * after).sum(axis=1, keepdims=True).clip(-1, 1)) / np.pi
        rest = 1 - share
        along = rest * np.sinc(rest * bend) * before + share * np.sinc(share * bend) * after
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        # Each step is the chord of a circular arc.
        half = np.arccos((along[:-1] * along[1:]).sum(axis=1).clip(-1, 1)) / 2
        lengths = np.diff(stations) / 2 * np.sinc(half / np.pi) / np.cos(half).clip(1e-6)
        steps = np.r_[0 * along[:1], (along[:-1] + along[1:]) * lengths[:, None]].cumsum(axis=0)
        return steps[which[len(which) - len(depths) :]] - steps[which[0]]

    return path


def traced(md: np.ndarray, steps: np.ndarray) -> Path:
    """The path through known (n, 3) steps, which goes on straight down beyond them."""
    md, first = np.unique(md, return_index=True)

    def path(depths: np.ndarray) -> np.ndarray:
        along = np.stack([np.interp(depths, md, column) for column in steps[first].T], axis=1)
        return along + np.outer(depths - depths.clip(md[0], md[-1]), (0, 0, 1))

    return path


def _is_constant(values: np.ndarray) -> bool:
    return len(np.unique(values[~np.isnan(values)])) <= 1


@dataclasses.dataclass
class Well:
    """`log` has the columns that place its rows, by their roles. What is not known is NaN or None.

    Attributes:
        datum: The elevation from which its depths count, and `total` its whole length.
        note, doubt: They take a remark on how it was placed, and one on a guess.
    """

    x: float
    y: float
    datum: float
    total: float
    path: Path | None
    log: Columns
    note: Callable[[str], None]
    doubt: Callable[[str], None]

    def _kind(self) -> str | None:
        """The most direct of the heights that it has. Intervals go before single depths."""
        given = [role for role, values in self.log.items() if not np.isnan(values).all()]
        ends = [k for k in HEIGHTS if f"{k} top" in given or f"{k} base" in given]
        kinds = ends or [kind for kind in HEIGHTS if kind in given]
        along = [k for k in kinds if k in ("md", "depth") and self.path and "x" not in self.log]
        kind = next(iter(along[::-1] or kinds), None)
        for role in given:
            if role.split()[0] in HEIGHTS and (role.split()[0] != kind or ends and role == kind):
                self.note(f"its {kind} places the rows, and not its {role}")
        return kind

    def _ends(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's top and base as depths, which are the same for a sample."""
        top, base, at = (self.log.get(role) for role in (f"{kind} top", f"{kind} base", kind))
        sign = self._sign(kind, top, base, at)
        top, base, at = (None if end is None else sign * end for end in (top, base, at))
        if (thickness := self.log.get("thickness")) is not None and (top is None or base is None):
            if top is None and base is None and at is not None:
                below = len(at) > 1 and np.allclose(np.diff(at), thickness[1:], atol=_CLOSE)
                below = below and not np.allclose(np.diff(at), thickness[:-1], atol=_CLOSE)
                top, base = (None, at) if below else (at, None)
                self.note(f"its {kind} is the {'base' if below else 'top'} of each thickness")
            top = base - thickness if top is None else top
            return top, top + thickness
        if top is not None and base is None:
            self.note("each top holds down to the next, and the last to any total depth")
            tops = np.unique(np.r_[top, self.total if kind in ("md", "depth") else np.nan])
            return top, np.fmax(np.r_[tops, np.nan][np.searchsorted(tops, top, "right")], top)
        if base is not None and top is None:
            self.note("each base holds up to the one before, and the first to the head")
            bases = np.unique(base)
            first = bases[0] if kind in ("z", "tvdss") else min(0, bases[0])
            return np.r_[first, bases][np.searchsorted(bases, base)], base
        return (at, at) if top is None else (top, base)  # type: ignore[return-value]

    def _sign(
        self, kind: str, top: np.ndarray | None, base: np.ndarray | None, at: np.ndarray | None
    ) -> int:
        """−1 if the numbers grow upward."""
        if top is not None and base is not None:
            if (base > top).any() and (base < top).any():
                raise GeommError("some of its intervals run downward and some upward.")
            return -1 if (base < top).any() or kind == "z" else 1
        values = next(end for end in (top, base, at) if end is not None)
        if kind in ("z", "subsea") or not (values < 0).any():
            return -1 if kind == "z" else 1
        others = (self.log[k] for k in ("md", "depth", "tvd") if k in self.log and k != kind)
        guide = next(others, None)
        known = ~np.isnan(values + (0 if guide is None else guide))
        order = np.arange(known.sum()) if guide is None else np.argsort(guide[known])
        fall = values[known][order][-1] - values[known][order][0] if known.any() else 0
        upward = fall < 0 or (fall == 0 and not (values > 0).any())
        if upward or guide is None:
            reading = "elevations" if upward else "lying above its zero"
            self.doubt(f"negative values of its {kind} are taken as {reading}; check their sign")
        return -1 if upward else 1

    def _own_path(self, depths: np.ndarray) -> Path | None:
        """The path that the log's own angles give, unless its x and y already follow the well."""
        angles = {k: self.log[k] for k in ANGLES if k in self.log}
        if not {"inclination", "dip"} & set(angles) or np.isnan(list(angles.values())).all():
            return None
        return surveyed(depths, angles)

    def samples(self) -> Samples:
        """Its rows in the world. A row whose place is not known has NaN."""
        count = len(next(iter(self.log.values()), [0]))
        x = self.log.get("x", np.full(count, self.x))
        y = self.log.get("y", np.full(count, self.y))
        rows = np.arange(count)
        follows = not (_is_constant(x) and _is_constant(y))
        if (kind := self._kind()) is None:
            points = np.stack([x, y, np.full(count, self.datum)], 1)
            return Samples(rows, points, *np.zeros((2, count)))
        top, base = self._ends(kind)
        # A top above its base is an elevation, whatever its name, unless both lie below a datum.
        ends = [self.log.get(f"{kind} {end}") for end in ("top", "base")]
        rising = ends[0] is not None and ends[1] is not None and bool((ends[1] < ends[0]).any())
        relative = kind in ("tvd", "depth", "md") and not (rising and kind == "depth")
        datum = np.nan_to_num(self.datum) if relative else 0.0
        if relative:
            start = "z = 0" if np.isnan(self.datum) else "the datum"
            self.note(f"its {kind} counts down from {start}")
        along = relative and kind != "tvd"
        path = (self.path or self._own_path(top)) if along and not follows else None
        if path:
            return _along(path, np.stack([x, y, np.full(count, datum)], axis=1), top, base)
        if along and kind == "md" and follows:
            order = np.argsort(top)[: np.count_nonzero(~np.isnan(top))]
            runs = np.nan_to_num(np.hypot(np.diff(x[order]), np.diff(y[order])))
            falls = np.sqrt((np.diff(top[order]) ** 2 - runs**2).clip(0))
            vertical = np.r_[0, np.cumsum(falls)] + top[order][0]
            shifts = [np.interp(end, top[order], vertical - top[order]) for end in (top, base)]
            top, base = shifts[0] + top, shifts[1] + base
            if top[order][0] > 0 and runs[0] > _NEARLY_VERTICAL * np.diff(top[order])[0]:
                raise GeommError(
                    "a well is inclined where its log starts, and has a measured depth but no TVD. "
                    "Give its TVD or its survey."
                )
            self.note("a well without a TVD is taken as vertical above its log")
        elif along and kind == "md":
            self.note("a well without a survey is taken as vertical")
        elif self.path and not follows:
            shift = datum - np.nan_to_num(self.datum)
            top, base = (_measured(self.path, end - shift) for end in (top, base))
            heads = np.stack([x, y, np.full(count, np.nan_to_num(self.datum))], axis=1)
            return _along(self.path, heads, top, base)
        return Samples(rows, np.stack([x, y, datum - top], axis=1), *[np.abs(base - top)] * 2)


def _along(
    path: Path,
    heads: np.ndarray,
    top: np.ndarray,
    base: np.ndarray,
    piece_width: float = 0.5,
    most_pieces: int = 100_000,
) -> Samples:
    """Samples on a path. An interval becomes pieces that are each nearly vertical, or short.

    A slanting interval is cut into pieces that run at most `piece_width` sideways.
    """
    lost = np.isnan(top + base)
    top, base = np.nan_to_num([top, base])
    runs = np.linalg.norm((path(base) - path(top))[:, :2], axis=1)
    counts = np.maximum(np.ceil(runs / max(piece_width, runs.sum() / most_pieces)), 1).astype(int)
    rows = np.arange(len(top)).repeat(counts)
    length = ((base - top) / counts)[rows]
    before = (np.cumsum(counts) - counts)[rows]
    starts = top[rows] + length * (np.arange(len(rows)) - before)
    ends = np.stack([path(starts), path(starts + length)]) * (1, 1, -1) + heads[rows]
    points = np.column_stack([ends[..., :2].mean(axis=0), ends[..., 2].max(axis=0)])
    # A level piece keeps a little thickness, by which its length still counts in its cell.
    thickness = np.maximum(np.ptp(ends[..., 2], axis=0), length / 1000)
    return Samples(rows, np.where(lost[rows, None], np.nan, points), thickness, length)


def _measured(
    path: Path, depths: np.ndarray, longest: float = 20_000, steps: int = 40_000
) -> np.ndarray:
    """The measured depths at which a path reaches these vertical ones."""
    along = np.linspace(0, longest, steps)
    below = path(along)[:, 2]
    deepest = np.nanmax(depths, initial=0)
    falling = np.argmin(np.r_[np.diff(below) > 0, False]) + 1
    if deepest > below[falling - 1]:
        raise GeommError("a well runs level or upward, so its log needs a measured depth.")
    return np.interp(depths, below[:falling], along[:falling])
