"""What each release's own code was asked of its stored models. `NAME_CASE.npy` has the answers."""

import numpy as np
import pytest
from support import smooth_field

import geomm
from geomm.evidence import Allowed, Block, Connection


def _known(shape, codes, count):
    known, rng = np.full(shape, np.nan), np.random.default_rng(3)
    known.flat[rng.choice(known.size, count, replace=False)] = rng.choice(codes, count)
    return known


WELLS, CHANCE = _known((80, 96), (0, 0, 1), 6), 0.3 + 0.1 * smooth_field((80, 96), 1, 8).clip(-2, 2)
CASES = {
    "v2_default": {
        "plain": {},
        "wells": {"hard_data": _known((80, 96), (0, 0, 1), 60)},
        "data": {"hard_data": WELLS, "soft_data": CHANCE, "proportions": (0.7, 0.3)},
        "zones": {
            "zones": np.indices((80, 96))[1] // 48,
            "proportions": [(0.8, 0.2), (0.6, 0.4)],
            "mask": np.tri(80, 96, 40),
            "passes": 5,
        },
        "tiles": {"size": "1800x20", "proportions": (0.75, 0.25), "passes": 3},
    },
    "v2_volume": {
        "plain": {},
        "data": {
            "hard_data": _known((12, 20, 24), (0, 1, 2), 9),
            "soft_data": np.broadcast_to((0.5, 0.3, 0.2), (12, 20, 24, 3)),
        },
    },
    "v2_scales": {"plain": {}, "other": {"scale": (0.7, 1.6), "exemplar_map": "-y", "passes": 7}},
    "v2_trend": {"plain": {}, "turned": {"trend": "x", "size": "24x40"}},
    "v2_sections": {"plain": {}},
}

_DIP = 0.4 * np.indices((21, 25))[1]
_HORIZONS = [
    geomm.Grid(-depth - _DIP, spacing=(50, 40), origin=(460_000, 5_930_000))
    for depth in (1500, 1514, 1524)
]
_EVIDENCE = [
    Allowed([[20, 60]], [1]),
    Block({"y": (40, 80)}, 0.2, 0.04),
    Connection([10, 20], [50, 24]),
]
CASES |= {
    "v3_default": CASES["v2_default"]
    | {"evidence": {"hard_data": WELLS, "doubt": 0.2, "evidence": _EVIDENCE}},
    "v3_volume": CASES["v2_volume"]
    | {"field": {"like": _HORIZONS, "proportions": [(0.6, 0.3, 0.1), (0.2, 0.4, 0.4)]}},
    "v3_scales": CASES["v2_scales"] | {"turned": {"rotation": -50}},
    "v3_trend": CASES["v2_trend"],
    "v3_high": {"plain": {}},
    "v3_quick": {"plain": {}},
    "v3_sections": {"plain": {}},
}


def arguments(name, case):
    found = CASES[name][case]
    if "like" in found:
        pytest.importorskip("xtgeo")
        return found | {"like": geomm.read_field(found["like"], layers=(7, 5))}
    return found
