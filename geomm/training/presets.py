"""The generator's presets, as data: settings, and the changes that some exemplars call for.

The network and each term's weight are settings, so they fix the generator, loss and optimiser.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from geomm.config import Config, override
from geomm.diffusion.recipe import UNET
from geomm.errors import check_choice
from geomm.grid import Shape
from geomm.paper.generators import FIELD, PAPER

ARCHITECTURES = {"unet": UNET, "field": FIELD, "paper": PAPER}
_LARGE = 2**17


class Case(NamedTuple):
    """What a preset may adapt to. `facies` says whether all of the variables are categorical."""

    shape: Shape
    channels: int
    facies: bool
    controlled: bool = False
    devices: int = 1
    exemplar_cells: int = 0
    effort: str = "normal"


class Rule(NamedTuple):
    """Settings for the cases to which it applies. One may be a function of the case and config."""

    applies: Callable[[Case], bool]
    settings: dict[str, Any]


def _always(case: Case) -> bool:
    return True


PRESETS: dict[str, tuple[Rule, ...]] = {
    "multipass": (
        Rule(
            _always,
            {"network": "unet", "effort": "normal", "steps": 8000, "batch": 2, "patches": 128}
            | {"pattern_weight": 0.0, "two_point_weight": 0.0, "topology_weight": 0.0}
            | {"temperature": 0.01},
        ),
        # Each step costs more.
        Rule(lambda case: case.channels > 1, {"steps": 6000}),
        # A small map has little more to teach.
        Rule(lambda case: case.exemplar_cells >= _LARGE, {"steps": lambda _, c: 2 * c.steps}),
        Rule(lambda case: len(case.shape) == 3, {"steps": 12_000}),
        Rule(
            lambda case: case.effort == "quick",
            {"steps": lambda _, config: config.steps // 4, "width": 48},
        ),
        Rule(
            lambda case: case.effort == "high",
            {"steps": lambda _, config: 3 * config.steps, "width": 96},
        ),
        # There is more to learn.
        Rule(lambda case: case.controlled, {"steps": lambda _, config: 3 * config.steps // 2}),
    ),
    "fast": (
        Rule(
            lambda case: len(case.shape) == 3,
            {"steps": 3000, "width": 48, "latent": 3, "batch": 2, "patches": 128},
        ),
        Rule(
            lambda case: not case.facies,
            {"patches": lambda _, config: 2 * config.patches, "two_point_weight": 2.0},
        ),
        # Each step costs more. A rare facies can be lost to long steps or the topology term.
        Rule(
            lambda case: case.channels > 1 or not case.facies,
            {
                "steps": lambda case, c: round((0.7 if case.channels <= 6 else 0.4) * c.steps),
                "learning_rate": 1.5e-3,
                "latent": 3,
                "topology_weight": 0.0,
            },
        ),
    ),
    "paper": (
        Rule(
            _always,
            {
                "steps": 50_000,
                "learning_rate": 1e-3,
                "encoder": "autoencoder",
                "patches": 128,
                "network": "paper",
                "latent": lambda case, _: max(case.shape),
                "pattern_weight": 0.0,
                "two_point_weight": 0.0,
                "topology_weight": 0.0,
            },
        ),
        Rule(lambda case: max(case.shape) > 256, {"temperature": 1e-9}),
    ),
}


def default_preset(settings: dict[str, Any]) -> str:
    """The default, unless a setting is given that belongs to the generator of "fast"."""
    if "network" in settings:
        return "multipass" if settings["network"] == "unet" else "fast"
    other_encoder = settings.get("encoder", Config.encoder) != Config.encoder
    return "fast" if other_encoder or {"latent", "topology_weight"} & set(settings) else "multipass"


def generator_config(preset: str, case: Case, /, **settings: Any) -> Config:
    """`Config`'s defaults, then the preset's rules in order, then the user's settings."""
    check_choice("preset", preset, PRESETS)
    config = Config()
    usual = settings.get("network", "unet") == "unet"
    case = case._replace(effort=settings.get("effort", case.effort if usual else "quick"))
    for rule in PRESETS[preset]:
        if rule.applies(case):
            changes = {k: v(case, config) if callable(v) else v for k, v in rule.settings.items()}
            config = dataclasses.replace(config, **changes)
    if preset != "paper":  # Each device gets its own share.
        config = dataclasses.replace(config, batch=config.batch + -config.batch % case.devices)
    return override(config, settings)
