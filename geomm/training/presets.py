"""The generator's presets: a method each, with the settings that suit the exemplar."""

from typing import Any, NamedTuple

from geomm import devices
from geomm.config import EFFORTS, SIDE_LOSSES, Config, Idle, idle_in_mmd, override, refuse_idle
from geomm.diffusion.recipe import BUDGETS, UNET
from geomm.errors import GeommError, check_choice
from geomm.grid import Shape
from geomm.paper.generators import FIELD, PAPER

ARCHITECTURES = {"unet": UNET, "field": FIELD, "paper": PAPER}
DEFAULT = "multipass"
_NO_SIDE_LOSSES: dict[str, Any] = dict.fromkeys(SIDE_LOSSES, 0.0)


class Case(NamedTuple):
    """What a preset may adapt to. `facies` says whether all of the variables are categorical."""

    shape: Shape
    channels: int
    facies: bool
    controlled: bool = False
    devices: int = 1
    exemplar_cells: int = 0


def _multipass(case: Case, effort: str, large: int = 2**17) -> dict[str, Any]:
    steps, width, batch, *_ = BUDGETS[effort, len(case.shape)]
    if len(case.shape) == 2 and case.channels > 1:  # Each step costs more.
        steps = 3 * steps // 4
    if len(case.shape) == 2 and case.exemplar_cells >= large:  # It has more to teach.
        steps *= 2
    if case.controlled:
        steps = 3 * steps // 2
    budget = {"effort": effort, "steps": steps, "width": width, "batch": batch}
    return budget | {"network": "unet", "patches": 128, "temperature": 0.01} | _NO_SIDE_LOSSES


def _fast(case: Case, effort: str) -> dict[str, Any]:
    row: dict[str, Any] = {"steps": Config.steps, "patches": Config.patches}
    if len(case.shape) == 3:
        row = {"steps": 3000, "width": 48, "latent": 3, "batch": 2, "patches": 128}
    if not case.facies:
        row |= {"patches": 2 * row["patches"], "two_point_weight": 2.0}
    if case.channels > 1 or not case.facies:
        # Each step costs more. A rare facies can be lost to long steps or the topology term.
        row["steps"] = round((0.7 if case.channels <= 6 else 0.4) * row["steps"])
        row |= {"learning_rate": 1.5e-3, "latent": 3, "topology_weight": 0.0}
    return row


def _paper(case: Case, effort: str) -> dict[str, Any]:
    side = max(case.shape)
    row = {"steps": 50_000, "learning_rate": 1e-3, "temperature": 1e-9 if side > 256 else 1e-8}
    row |= {"encoder": "autoencoder", "patches": 128, "network": "paper", "latent": side}  # type: ignore[dict-item]
    return row | _NO_SIDE_LOSSES


PRESETS = {"multipass": _multipass, "fast": _fast, "paper": _paper}


def generator_config(preset: str, case: Case, /, **settings: Any) -> Config:
    """`Config`'s defaults, then the preset's, then the user's settings.

    Without an effort, the budget follows the devices.
    """
    check_choice("preset", preset, PRESETS)
    effort = settings.get("effort", "normal" if devices.on_cpu() else "high")
    check_choice("effort", effort, EFFORTS)
    row = PRESETS[preset](case, effort)
    if preset != "paper" and "effort" not in settings:  # Each device gets its own share.
        batch = row.get("batch", Config.batch)
        row["batch"] = batch + -batch % case.devices
    return override(Config(**row), settings)


def check_settings(
    preset: str, config: Config, usual: Config, given: dict[str, Any], has_terms: bool
) -> None:
    """Refuse those that are `given`, and that the preset would not act on."""
    idle: Idle = {}
    if preset != "paper":
        idle["generator",] = "needs the preset paper"
    elif config.generator is not None:
        idle["network", "width"] = "is for geomm's own generators, and not for yours"
    if preset == DEFAULT:
        names = ["network", "latent", "neighbours"]
        if not has_terms and not any(getattr(config, name) for name in SIDE_LOSSES):
            names += ["patches", "estimator"]
        idle[*names] = "is a setting of Algorithm 1. Give the preset fast or paper"
    else:
        idle["effort",] = "needs a generator of the multipass preset"
        if config.network == "unet":
            raise GeommError("The network unet is that of the multipass preset.")
    refuse_idle(given, config, usual, idle, idle_in_mmd(config))
