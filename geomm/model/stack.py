"""Zones that no body crosses: their boxes lie in one taller grid, with a gap between each two."""

import numpy as np
import scipy

from geomm.conditioning.conditions import Conditions
from geomm.field.target import Target, boxes
from geomm.model.model import Model, Spec


class Stack:
    """The grid that the generator fills, which is the target itself unless zones are `apart`.

    Attributes:
        gather: For each of the target's cells its number in the stack, or None.
    """

    def __init__(self, spec: Spec, conditions: Conditions) -> None:
        self.shape = self._whole = conditions.target.shape
        self.gather: np.ndarray | None = None
        if conditions.apart is None:
            return
        zone_boxes = boxes(conditions.apart, conditions.target.active)
        numbers = np.arange(conditions.apart.size, dtype=np.int32).reshape(self._whole)
        widest = np.max([numbers[box].shape[1:] for box in zone_boxes.values()], axis=0)
        half = -(-spec.generator.reach[0] // 2)
        sources = []
        insides = []
        for place, (index, box) in enumerate(zone_boxes.items()):
            inside = conditions.apart[box] == index
            source = numbers[box]
            if not inside.all():
                source = source[*scipy.ndimage.distance_transform_edt(~inside, None, False, True)]
            rims = [(half * (place > 0), half * (place < len(zone_boxes) - 1))]
            rims += [(0, n) for n in widest - inside.shape[1:]]
            sources.append(np.pad(source, rims, "edge"))
            insides.append(np.pad(inside, rims))
        self._source, self._own = np.concatenate(sources), np.concatenate(insides)
        self.shape = self._own.shape
        self.gather = np.zeros(self._whole, np.int32)
        self.gather.flat[self._source[self._own]] = np.flatnonzero(self._own)

    def unfold(self, field: np.ndarray) -> np.ndarray:
        """A field of the target in the stack. Each zone's is continued over the gaps round it."""
        if self.gather is None:
            return field
        return field.reshape(-1, *field.shape[len(self.shape) :])[self._source]

    def fold(self, field: np.ndarray) -> np.ndarray:
        """A field of the stack on the target."""
        if self.gather is None:
            return field
        return np.reshape(field, (-1, *field.shape[len(self.shape) :]))[self.gather]

    def _control(self, field: np.ndarray) -> np.ndarray:
        if field.size == field.shape[-1]:
            return field
        sides = zip(self._whole, field.shape, strict=False)
        cells = np.ix_(*((2 * np.arange(n) + 1) * side // (2 * n) for n, side in sides))
        unfolded = self.unfold(np.asarray(field)[cells])
        for axis in reversed(range(len(self.shape))):
            first = unfolded.take([0], axis)
            unfolded = first if (unfolded == first).all() else unfolded
        return unfolded

    def model(self, model: Model) -> Model:
        """With its controls in the stack."""
        if self.gather is None or not model.controls:
            return model
        return model.replace(controls={k: self._control(m) for k, m in model.controls.items()})

    def conditions(self, given: Conditions) -> Conditions:
        """Those of the stack. The gaps are held to their zones' proportions, but count apart."""
        if self.gather is None:
            return given
        wells = odds = zones = None
        active = given.target.active
        table = given.proportions
        active = self._own if active is None else self._own & self.unfold(active)
        if given.wells is not None:
            wells = np.where(self._own[..., None], self.unfold(given.wells), np.float32("nan"))
        if given.odds is not None:
            odds = self.unfold(given.odds)
        if given.zones is not None:
            zones = self.unfold(given.zones).astype(np.int32)
            zones = np.where(active | (zones < 0), zones, zones + len(table))
            active = None
            table = np.concatenate([table, table])
        changes = {"wells": wells, "odds": odds, "proportions": table, "zones": zones}
        return given.replace(target=Target.plain(self.shape, active), gather=self.gather, **changes)
