"""Reading what earlier format versions wrote."""

from typing import Any

import numpy as np

FORMAT_VERSION = 2
_V1_FIELDS = {"rough": "nugget", "grain": "coarsening", "shares": "proportions"}
_V1_STATE = {
    "histograms": "terms:patterns",
    "two_point_errors": "terms:two_point",
    "pressure": "terms:topology",
}
# The settings that version 1 lacked, at the values under which its runs were made.
_V1_REQUEST: dict[str, Any] = {"terms": []}


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {_V1_FIELDS.get(key, key): _renamed(item) for key, item in value.items()}
    return list(map(_renamed, value)) if isinstance(value, list) else value


def record(stored: dict[str, Any]) -> dict[str, Any]:
    """A JSON record in the present form. Its `format_version` stays the stored one."""
    if stored["format_version"] > 1:
        return stored
    result = _renamed(stored)
    if result["request"].get("command") in ("train", "optimize"):
        result["request"] |= _V1_REQUEST
    return result


def training_state(
    stored: dict[str, np.ndarray], fresh: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A generator's checkpoint under the present names.

    Version 1 counted the patterns of a large exemplar in its centre alone. Those running
    histograms have other bins, so they start afresh, and recover within about 50 steps.
    """
    result = {}
    for name, array in stored.items():
        first, colon, rest = name.partition(":")
        result[_V1_STATE.get(first, first) + colon + rest] = array
    if any(name.startswith("histograms") for name in stored):
        for name, array in fresh.items():
            if name.startswith("terms:patterns") and np.shape(result.get(name, ())) != array.shape:
                result[name] = array
    return result
