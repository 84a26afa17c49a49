"""A pytest plugin that enforces the numerical core's jaxtyping shapes. It loads before geomm."""

import jaxtyping
from beartype import BeartypeConf, beartype

CORE = ["kernels", "patches", "losses", "exemplars.variables", "model.layers"]
CORE += ["diffusion.unet", "diffusion.loss", "paper.generators", "paper.mmd", "paper.patterns"]
CORE += ["paper.two_point", "paper.topology"]
checked = beartype(conf=BeartypeConf(is_pep484_tower=True))  # An int may stand for a float.


def check(function):
    """JAX rebuilds pytrees round placeholders, so constructors go unchecked."""
    return function if function.__name__ == "__init__" else checked(function)


jaxtyping.install_import_hook([f"geomm.{name}" for name in CORE], f"{__name__}.check")
