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
    "paper": (Scheme(Config(steps=1200, learning_rate=0.05, encoder="autoencoder", patches=128)),),
}
# An encoder's own settings, in any preset. Under a random projection, binary noise is as far from
# the exemplar's patches as they are from each other, and the descent leaves it slowly.
_BY_ENCODER: dict[Any, dict[str, Any]] = {"randproj": {"steps": 20_000, "learning_rate": 0.1}}


def pixel_scheme(preset: str, /, **settings: Any) -> Scheme:
    """The preset's scheme, with the user's settings."""
    check_choice("preset", preset, PRESETS)
    for name in GENERATOR_ONLY:
        if name in settings:
            raise GeommError(f"{name} is a setting of the generator, not of pixel optimisation.")
    first, last = PRESETS[preset][0], PRESETS[preset][-1]
    encoder = override(first.config, settings).encoder
    scheme = first if encoder == first.config.encoder else last
    return scheme._replace(config=override(scheme.config, _BY_ENCODER.get(encoder, {}) | settings))
