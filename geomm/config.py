"""The settings of a run. A preset is one set of values for them."""

import dataclasses
import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from geomm.errors import GeommError, check_choice, check_whole
from geomm.kernels import Kernel

ENCODERS = ("multiscale", "randproj", "pca", "autoencoder", "vgg", "resnet")
KERNELS = ("rational_quadratic", "gaussian", "laplace", "linear", "polynomial")
ESTIMATORS = ("unbiased", "biased")
EFFORTS = ("quick", "normal", "high")
NETWORKS = ("unet", "field", "paper")


@dataclasses.dataclass(frozen=True, eq=False)
class Trained:
    """A trained model as the encoder. Compiled functions know it by its identity."""

    model: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """Every setting, with the fast generator of two facies in 2D as the default."""

    effort: str = "quick"
    steps: int = 10_000
    learning_rate: float = 3e-3
    encoder: str | Trained = "multiscale"
    encoder_steps: int = 2000
    clipped_noise: bool = False
    border_weights: bool = True
    encoder_weights: str = ""
    kernel: str | Kernel = "rational_quadratic"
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
        for name in ("clipped_noise", "border_weights"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise GeommError(f"{name} must be True or False, not {value!r}.")
            object.__setattr__(self, name, bool(value))
        object.__setattr__(self, "encoder_weights", str(self.encoder_weights))
        if hasattr(self.encoder, "spec"):
            object.__setattr__(self, "encoder", Trained(self.encoder))
        if not isinstance(self.encoder, Trained):
            check_choice("encoder", self.encoder, ENCODERS)
        if callable(self.kernel):
            kernel_fingerprint(self.kernel)
        else:
            check_choice("kernel", self.kernel, KERNELS)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("network", self.network, NETWORKS)
        check_choice("effort", self.effort, EFFORTS)
        if self.effort != "quick" and self.network != "unet":
            raise GeommError(
                f"An effort of {self.effort} needs a generator of the multipass preset."
            )
        if self.encoder_weights and self.encoder not in ("vgg", "resnet"):
            raise GeommError("encoder_weights are for the encoders vgg and resnet.")


_LEAST = {
    "steps": 1,
    "encoder_steps": 1,
    "patch_size": 2,
    "patches": 2,
    "width": 1,
    "latent": 1,
    "batch": 2,
}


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
