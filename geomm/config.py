"""The settings of a run. A preset is one set of values for them."""

import dataclasses
import math
import numbers
from typing import Any

from geomm.errors import GeommError, check_choice, check_whole
from geomm.grid import Shape

PRESETS = ("fast", "paper")
ENCODERS = ("multiscale", "randproj", "pca", "autoencoder", "vgg")
KERNELS = ("rational_quadratic", "gaussian", "laplace", "linear", "polynomial")
ESTIMATORS = ("unbiased", "biased")
NETWORKS = ("field", "paper")
GENERATOR_ONLY = (
    "network",
    "width",
    "latent",
    "batch",
    "temperature",
    "two_point_weight",
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """Every setting, with the fast generator of two facies in 2D as the default."""

    steps: int = 10_000
    learning_rate: float = 3e-3
    encoder: str = "multiscale"
    encoder_steps: int = 2000
    vgg_weights: str = ""
    kernel: str = "rational_quadratic"
    estimator: str = "unbiased"
    patch_size: int = 64
    patches: int = 32
    network: str = "field"
    width: int = 64
    latent: int = 2
    batch: int = 4
    temperature: float = 1e-8
    pattern_weight: float = 0.3
    two_point_weight: float = 0.9
    topology_weight: float = 3.0

    def __post_init__(self) -> None:
        for name, least in _LEAST.items():
            check_whole(name, getattr(self, name), least)
            object.__setattr__(self, name, int(getattr(self, name)))
        for name in (
            "learning_rate",
            "temperature",
            "pattern_weight",
            "two_point_weight",
            "topology_weight",
        ):
            value = getattr(self, name)
            if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
                raise GeommError(f"{name} must be a finite number of 0 or more, not {value!r}.")
            object.__setattr__(self, name, float(value))
        object.__setattr__(self, "vgg_weights", str(self.vgg_weights))
        check_choice("encoder", self.encoder, ENCODERS)
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("network", self.network, NETWORKS)
        if self.encoder == "vgg" and not self.vgg_weights:
            raise GeommError(
                "The vgg encoder needs vgg_weights: a .safetensors or .npz file of VGG-19."
            )


_LEAST = {
    "steps": 1,
    "encoder_steps": 1,
    "patch_size": 2,
    "patches": 2,
    "width": 1,
    "latent": 1,
    "batch": 2,
}


def _override(config: Config, settings: dict[str, Any]) -> Config:
    for name in settings:
        check_choice("A setting", name, [field.name for field in dataclasses.fields(Config)])
    return dataclasses.replace(config, **settings)


def generator_config(
    preset: str, shape: Shape, channels: int, facies: bool, /, **settings: Any
) -> Config:
    """The preset's settings for training a generator of grids of this shape.

    `facies` says whether all of the variables are categorical.
    """
    check_choice("preset", preset, PRESETS)
    if preset == "fast":
        config = Config()
        if len(shape) == 3:
            config = Config(steps=3000, width=48, latent=3, batch=2, patches=128)
        if not facies:
            config = dataclasses.replace(config, patches=2 * config.patches, two_point_weight=2.0)
        if channels > 1 or not facies:
            # Each step costs more. A rare facies can be lost to long steps or the topology term.
            config = dataclasses.replace(
                config,
                steps=round((0.7 if channels <= 6 else 0.4) * config.steps),
                learning_rate=1.5e-3,
                latent=3,
                topology_weight=0.0,
            )
    else:
        config = Config(
            steps=50_000,
            learning_rate=1e-3,
            encoder="autoencoder",
            patches=128,
            network="paper",
            latent=max(shape),
            temperature=1e-8 if max(shape) <= 256 else 1e-9,
            pattern_weight=0.0,
            two_point_weight=0.0,
            topology_weight=0.0,
        )
    return _override(config, settings)


def pixel_config(preset: str, /, **settings: Any) -> Config:
    """The preset's settings for optimising pixels."""
    check_choice("preset", preset, PRESETS)
    for name in GENERATOR_ONLY:
        if name in settings:
            raise GeommError(f"{name} is a setting of the generator, not of pixel optimisation.")
    if preset == "fast" and settings.get("encoder", "multiscale") == "multiscale":
        return _override(
            Config(steps=500, learning_rate=0.5, patches=384, topology_weight=1.0),
            settings,
        )
    paper = Config(steps=5000, learning_rate=0.01, encoder="autoencoder", patches=128)
    if preset == "fast":
        paper = dataclasses.replace(paper, steps=1000, learning_rate=0.05)
    return _override(paper, settings)
