"""Reading what earlier format versions wrote."""

from typing import Any

import numpy as np

_V1_FIELDS = {"rough": "nugget", "grain": "coarsening", "shares": "proportions"}
_V1_STATE = {
    "histograms": "terms:patterns",
    "two_point_errors": "terms:two_point",
    "pressure": "terms:topology",
}
_V2_STATE = {"terms:same_place": "terms:denoising", "drafts": "x"}
# The settings that version 1 lacked, at the values under which its runs were made.
_V1_REQUEST: dict[str, Any] = {"terms": []}
# And those that version 2 lacked. All but the effort concern the paper's encoders alone.
_V2_REQUEST = {"effort": "quick", "clipped_noise": False, "border_weights": True}
_V2_ENCODING = {"clipped_noise": True, "border_weights": False}
# Version 2's steps and rates of pixel optimisation in a single stage.
_V2_DESCENTS = ((5000, 0.01), (1000, 0.05))
# The numbers by which version 2 sampled, which were constants of its code.
_V2_SCHEDULE = {"spread": 0.7, "top": 0.4, "bottom": 0.6}
_V2_NETWORK = {"contacts": 0, "facies": [], "layered": False, "wrapped": False, "labels": 0}
_V2_SAMPLING = {
    "tail": None,
    "solver": {"momentum": 0.6, "retention": 3, "stirring": 0},
    "gains": {"autoguidance": 1, "guided_above": 0.35, "guided_below": None, "saturation": 1.5}
    | {"few_known": 0.125, "soft": 2, "first": 0.8, "feedback": 3.5, "most_response": None},
}


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {_V1_FIELDS.get(key, key): _renamed(item) for key, item in value.items()}
    return list(map(_renamed, value)) if isinstance(value, list) else value


def _generator(network: dict[str, Any]) -> dict[str, Any]:
    """Before version 3, one entry described the network and how it samples."""
    generator = {"kind": network.pop("kind"), "network": network}
    if generator["kind"] != "unet":
        return generator
    levels = dict(zip(("lowest", "middle", "highest"), network.pop("levels"), strict=True))
    network |= {"middle": levels["middle"], "controls": network.get("controls")} | _V2_NETWORK
    generator["schedule"] = levels | _V2_SCHEDULE | {"passes": network.pop("passes")}
    return generator | _V2_SAMPLING | {k: network.pop(k) for k in ("window", "torus", "margin")}


def record(stored: dict[str, Any]) -> dict[str, Any]:
    """A JSON record in the present form. Its `format_version` stays the stored one."""
    if stored["format_version"] < 2:
        stored = _renamed(stored)
        if stored["request"].get("command") in ("train", "optimize"):
            stored["request"] |= _V1_REQUEST
    if stored["format_version"] < 3:
        request, command = stored["request"], stored["request"].get("command")
        if command in ("train", "optimize"):
            request |= _V2_REQUEST
        if command == "paper" or request.get("encoder") in ("randproj", "pca", "autoencoder"):
            request |= _V2_ENCODING
        if command == "history_match":
            stored["first_version"] = stored["format_version"]
    if stored["format_version"] < 3 and "model" in stored:
        stored["model"]["generator"] = _generator(stored["model"].pop("network"))
        place = stored["model"].get("place")
        stored["model"]["place"] = place and place | {"unit": "", "j_runs": "", "of_field": False}
        for variable in stored["model"]["variables"]:
            variable["labels"] = []
    return stored


def defaults(request: dict[str, Any]) -> dict[str, Any]:
    """A run's values of the settings whose defaults a release has changed."""
    names = [*_V2_REQUEST]
    if request["command"] == "optimize":
        names.remove("effort")
        descent = request.get("steps"), request.get("learning_rate")
        if not request.get("pyramid") and descent in _V2_DESCENTS:
            names += ["steps", "learning_rate"]
    return {name: request[name] for name in names if name in request}


def state(stored: dict[str, np.ndarray], fresh: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A loop's checkpoint under the present names.

    Version 1 counted the patterns of a large exemplar in its centre alone. Those running
    histograms have other bins, so they start afresh, and recover within about 50 steps.
    """
    result, names = {}, _V1_STATE | _V2_STATE
    for name, array in stored.items():
        old = next((old for old in names if f"{name}:".startswith(f"{old}:")), "")
        result[names.get(old, "") + name.removeprefix(old)] = array
    if any(name.startswith("histograms") for name in stored):
        for name, array in fresh.items():
            if name.startswith("terms:patterns") and np.shape(result.get(name, ())) != array.shape:
                result[name] = array
    return result
