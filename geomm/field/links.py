"""Which cells of a grid touch, and the bodies that follow from that."""

import numpy as np
import scipy

from geomm.field.target import FieldPlace, Target
from geomm.io.fields.geometry import PINCHED, Field


def _beside(field: Field, axis: int, at_once: int = 2**24) -> tuple[np.ndarray, list[np.ndarray]]:
    """The columns with a fault on their far side along y or x, and the pairs that meet there."""
    low, high = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
    corners = [((1, i), (0, i)) if axis == 2 else ((i, 1), (i, 0)) for i in (0, 1)]
    edges = [(field.depths(*near)[low], field.depths(*far)[high]) for near, far in corners]
    faulted = np.zeros(field.shape[1:], bool)
    faulted[low[1:]] = np.any([np.abs(a - b).max(axis=0) > PINCHED for a, b in edges], axis=0)
    ys, xs = np.nonzero(faulted)
    pairs = []
    step = 1 + at_once // field.shape[0] ** 2
    for y, x in ((ys[i : i + step], xs[i : i + step]) for i in range(0, len(ys), step)):
        meet = np.zeros((field.shape[0], field.shape[0], len(y)), bool)
        for a, b in ((a[:, None, y, x], b[None, :, y, x]) for a, b in edges):
            base = np.minimum(a[: -1 : field.step], b[:, : -1 : field.step])
            meet |= base - np.maximum(a[1 :: field.step], b[:, 1 :: field.step]) > PINCHED
        layer, other, i = np.nonzero(meet)
        ends = (layer, y[i], x[i]), (other, y[i] + (axis == 1), x[i] + (axis == 2))
        pairs.append(np.array([np.ravel_multi_index(end, field.shape) for end in ends]))
    return faulted, pairs


def _through(field: Field) -> np.ndarray:
    """The pairs of active cells that have only pinched ones between them."""
    pinched = field.thickness < PINCHED if field.passing is None else field.passing
    passing = ~field.active & pinched
    below = np.full(field.shape[1:], -1)
    pairs = [np.zeros((2, 0), int)]
    for z in range(1, field.shape[0]):
        numbers = np.arange(below.size).reshape(below.shape) + z * below.size
        meeting = field.active[z] & (below >= 0)
        pairs.append(np.array([below[meeting], numbers[meeting]]))
        below = np.where(passing[z], np.where(field.active[z - 1], numbers - below.size, below), -1)
    return np.concatenate(pairs, axis=1)


class Links:
    """Cells touch by their faces: across a fault by their depths, and through a pinch-out."""

    def __init__(self, target: Target) -> None:
        self._cut, self._pairs = np.zeros(target.shape, bool), np.zeros((2, 0), int)
        if not isinstance(target.place, FieldPlace):
            return
        field = target.place.field
        # Along each axis, the cells that a gap or a fault parts from the next.
        parted = np.zeros((3, *field.shape), bool)
        if field.step == 2:
            gaps = [-np.diff(field.depths(*at), axis=0)[1::2] for at in np.ndindex(2, 2)]
            parted[0, :-1] = np.min(gaps, axis=0) > PINCHED
        pairs = [_through(field)]
        for axis in (1, 2) if field.kind == "corner-point" else ():
            parted[axis], across_faults = _beside(field, axis)
            pairs += across_faults
        # The cells at a fault are taken out of the lattice, and get their other links back here.
        cut = np.logical_or.reduce(parted)
        for axis, step in enumerate(np.cumprod((1, *field.shape[:0:-1]))[::-1]):
            first = (cut | np.roll(cut, -1, axis)) & ~parted[axis]
            first[(slice(None),) * axis + (-1,)] = False
            pairs.append(np.flatnonzero(first) + np.array([[0], [step]]))
        self._cut = cut.reshape(target.shape)
        self._pairs = np.concatenate(pairs, axis=1)

    def reached(self, cells: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Those of the cells that are in one body with any of the (n, ndim) starts."""
        labels, count = scipy.ndimage.label(cells & ~self._cut)
        alone = cells & self._cut
        labels[alone] = count + 1 + np.arange(alone.sum())
        pairs = labels.ravel()[self._pairs]
        size = count + 1 + alone.sum()
        pairs = pairs[:, pairs.all(axis=0)]
        graph = scipy.sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (size, size))
        bodies = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        return np.isin(bodies, bodies[labels[*starts.T]])[labels] & cells
