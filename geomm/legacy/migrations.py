"""Opening what earlier format versions wrote: enough to sample their models, and no more."""

from typing import Any

# Version 3 kept these keys of a study alone: those of a field's grid, with absolute paths.
GRID_FILE = "grid.json"
_V1_FIELDS = {"rough": "nugget", "grain": "coarsening", "shares": "proportions"}
# The numbers by which version 2 sampled, which were constants of its code.
_V2_SCHEDULE = {"spread": 0.7, "top": 0.4, "bottom": 0.6}
_V2_NETWORK = {"contacts": 0, "facies": [], "layered": False, "labels": 0}
_V2_SAMPLING = {
    "tail": None,
    "solver": {"momentum": 0.6, "retention": 3, "stirring": 0},
    "gains": {"autoguidance": 1, "guided_above": 0.35, "guided_below": None, "saturation": 1.5}
    | {"few_known": 0.125, "soft": 2, "first": 0.8, "feedback": 3.5, "most_response": None},
}
# For a run that stopped before its calibration.
_SURVEY = {"temperature": 0.02, "work": 2**24}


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


def _cell(place: dict[str, Any] | None) -> dict[str, Any] | None:
    """Before version 4, a model knew the size of its cells only from its place."""
    if not place or (set(place["spacing"]) == {1} and not place["unit"]):
        return None
    axes = place["section"] or "xyz"[: len(place["spacing"])]
    return {"sides": [place["spacing"]["xyz".index(axis)] for axis in axes], "unit": place["unit"]}


def record(stored: dict[str, Any]) -> dict[str, Any]:
    """A JSON record in the present form. Its `format_version` stays the stored one."""
    version = stored["format_version"]
    stored = _renamed(stored) if version < 2 else stored
    if version < 4 and "vgg_weights" in stored["request"]:
        stored["request"]["encoder_weights"] = stored["request"].pop("vgg_weights")
    if version < 4 and "kernel" in stored["request"]:
        stored["request"]["alpha"] = 0.5
    if (model := stored.get("model")) is None:
        return stored
    if version < 3:
        model["generator"] = _generator(model.pop("network"))
        place = model.get("place")
        model["place"] = place and place | {"unit": "", "j_runs": "", "of_field": False}
        for variable in model["variables"]:
            variable["labels"] = []
    if version < 4:
        model |= {"cell": _cell(model["place"]), "host_noise": True}
    if version < 4 and (generator := model["generator"])["kind"] == "unet":
        generator["kind"] = "tilted" if generator["network"]["contacts"] else "quick"
        generator["survey"] = _SURVEY
    return stored


def goes_on(record: dict[str, Any]) -> bool:
    """Whether a run can resume. Earlier optimisers had other states, and denoisers other losses."""
    kind = record.get("model", {}).get("generator", {}).get("kind")
    return record["format_version"] > (3 if kind in ("tilted", "quick") else 2)
