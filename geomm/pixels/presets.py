"""The presets of pixel optimisation, as data."""

from typing import Any, NamedTuple

from geomm.config import GENERATOR_ONLY, Config, override
from geomm.errors import GeommError, check_choice


class Scheme(NamedTuple):
    """Settings, and whether to go coarse to fine."""

    config: Config
    pyramid: bool = False


# The first scheme is for its own encoder, which is the default, and the last for any other.
PRESETS = {
    "fast": (
        Scheme(Config(steps=500, learning_rate=0.5, patches=384, topology_weight=1), pyramid=True),
        Scheme(Config(steps=1000, learning_rate=0.05, patches=128)),
    ),
    "paper": (Scheme(Config(steps=5000, learning_rate=0.01, encoder="autoencoder", patches=128)),),
}


def pixel_scheme(preset: str, /, **settings: Any) -> Scheme:
    """The preset's scheme, with the user's settings."""
    check_choice("preset", preset, PRESETS)
    for name in GENERATOR_ONLY:
        if name in settings:
            raise GeommError(f"{name} is a setting of the generator, not of pixel optimisation.")
    first, last = PRESETS[preset][0], PRESETS[preset][-1]
    own = first.config.encoder
    scheme = first if settings.get("encoder", own) == own else last
    return scheme._replace(config=override(scheme.config, settings))
