"""The settings of a run. A preset is one set of values for them."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import linen as nn

from geomm.errors import GeommError, check_choice, check_whole
from geomm.grid import Shape
from geomm.kernels import Kernel

ENCODERS = ("multiscale", "randproj", "pca", "autoencoder", "vgg", "resnet")
KERNELS = ("rational_quadratic", "gaussian", "laplace", "linear", "polynomial")
ESTIMATORS = ("unbiased", "biased")
EFFORTS = ("quick", "normal", "high")
NETWORKS = ("unet", "field", "paper")
SIDE_LOSSES = ("pattern_weight", "two_point_weight", "topology_weight")


@dataclasses.dataclass(frozen=True, eq=False)
class Trained:
    """A trained model as the encoder. Compiled functions know it by its identity."""

    model: Any


@dataclasses.dataclass(frozen=True, eq=False)
class OwnEncoder:
    """A user's function or Flax module from patches to codes, likewise."""

    function: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """Every setting, with the fast generator of two facies in 2D as the default."""

    effort: str = "quick"
    steps: int = 10_000
    learning_rate: float = 3e-3
    encoder: str | Trained | OwnEncoder = "multiscale"
    code_size: int | None = None
    encoder_steps: int = 2000
    clipped_noise: bool = False
    border_weights: bool = True
    encoder_weights: str = ""
    kernel: str | Kernel = "rational_quadratic"
    alpha: float = 0.5
    length_scale: float | None = None
    estimator: str = "unbiased"
    patch_size: int = 64
    patches: int = 32
    network: str = "field"
    generator: nn.Module | None = None
    width: int = 64
    latent: int | Shape = 2
    batch: int = 4
    temperature: float = 1e-8
    neighbours: int | None = None
    pattern_weight: float = 0.3
    two_point_weight: float = 0.9
    topology_weight: float = 3.0

    def __post_init__(self) -> None:
        for name, value in self._plain_numbers().items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "encoder_weights", str(self.encoder_weights))
        if hasattr(self.encoder, "spec"):
            object.__setattr__(self, "encoder", Trained(self.encoder))
        elif callable(self.encoder):
            object.__setattr__(self, "encoder", OwnEncoder(self.encoder))
        elif not isinstance(self.encoder, Trained | OwnEncoder):
            check_choice("encoder", self.encoder, ENCODERS)
        if callable(self.kernel):
            kernel_fingerprint(self.kernel)
        else:
            check_choice("kernel", self.kernel, KERNELS)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("network", self.network, NETWORKS)
        check_choice("effort", self.effort, EFFORTS)
        if not isinstance(self.generator, nn.Module | None):
            raise GeommError(f"generator is a flax.linen.Module, not {self.generator!r:.60}.")
        if self.neighbours:
            check_whole("In this batch, neighbours", self.neighbours, 1, self.batch - 1)

    def _plain_numbers(self) -> dict[str, Any]:
        """Each number and truth value, checked, as Python's own."""
        plain: dict[str, Any] = {}
        for name, value in vars(self).items():
            if value is None and getattr(Config, name) is None:
                continue
            if name == "latent" and self.generator is not None and isinstance(value, tuple | list):
                plain[name] = tuple(_whole(name, side) for side in value)
            elif name in _LEAST:
                plain[name] = _whole(name, value)
            elif name in _POSITIVE + _NOT_NEGATIVE:
                plain[name] = _real(name, value)
            elif isinstance(getattr(Config, name), bool):
                if not isinstance(value, bool | np.bool_):
                    raise GeommError(f"{name} must be True or False, not {value!r}.")
                plain[name] = bool(value)
        return plain


_LEAST = dict.fromkeys(("steps", "encoder_steps", "code_size", "width", "latent", "neighbours"), 1)
_LEAST |= dict.fromkeys(("patch_size", "patches", "batch"), 2)
_POSITIVE = ("alpha", "length_scale")
_NOT_NEGATIVE = ("learning_rate", "temperature", *SIDE_LOSSES)


def _whole(name: str, value: Any) -> int:
    check_whole(name, value, _LEAST[name])
    return int(value)


def _real(name: str, value: Any) -> float:
    is_finite = isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
    if not is_finite or (name in _POSITIVE and not value):
        least = "above 0" if name in _POSITIVE else "of 0 or more"
        raise GeommError(f"{name} must be a finite number {least}, not {value!r}.")
    return float(value)


def kernel_fingerprint(kernel: Kernel) -> str:
    """Check a kernel of the user's, and give the values by which a run folder knows it again."""
    points = np.sin(np.arange(20, dtype=np.float32)).reshape(5, 4)
    matrix = np.asarray(kernel(jnp.asarray(points[:2]), jnp.asarray(points[2:])))
    if matrix.shape != (2, 3) or not np.isfinite(matrix).all():
        raise GeommError(
            "A kernel takes (m, d) and (n, d) points to a finite (m, n) matrix. For 2 and 3 points "
            f"this one gave the shape {matrix.shape}."
        )
    return " ".join(f"{value:.4g}" for value in matrix.ravel())


def override(config: Config, settings: dict[str, Any]) -> Config:
    """The config with the user's settings."""
    for name in settings:
        check_choice("A setting", name, [field.name for field in dataclasses.fields(Config)])
    return dataclasses.replace(config, **settings)


# Settings, and the reason for which they would have no effect.
Idle = dict[tuple[str, ...], str]


def idle_in_mmd(config: Config) -> Idle:
    """Those that its encoder and kernel have no use for."""
    encoder = config.encoder
    idle: Idle = {}
    if encoder in ("vgg", "resnet"):
        names = "kernel", "alpha", "length_scale", "estimator", "patches"
        idle[names] = f"does not act on the {encoder} encoder, whose kernel is (x·y)² on all cells"
    else:
        idle["encoder_weights",] = "is for the encoders vgg and resnet"
    if encoder in ("multiscale", "vgg", "resnet"):
        idle["patch_size", "border_weights"] = f"does not act on the {encoder} encoder's patches"
    if encoder not in ("randproj", "pca", "autoencoder"):
        idle["code_size",] = "is for the encoders randproj, pca and autoencoder"
    if encoder != "autoencoder":
        idle["encoder_steps", "clipped_noise"] = "is for the autoencoder"
    if config.kernel != "rational_quadratic":
        idle["alpha",] = "is for the rational_quadratic kernel"
    return idle


def refuse_idle(given: Iterable[str], config: Config, usual: Config, *tables: Idle) -> None:
    """Refuse a setting that differs from the preset's `usual` one, and would have no effect."""
    changed = [name for name in given if getattr(config, name) != getattr(usual, name)]
    for table in tables:
        for names, reason in table.items():
            if idle := [name for name in changed if name in names]:
                raise GeommError(f"{idle[0]} {reason}.")
