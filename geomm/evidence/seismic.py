"""Post-stack seismic in depth, as a wavelet on the reflectivity."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from geomm.errors import GeommError
from geomm.evidence.measured import predicted
from geomm.evidence.protocol import Datum, Evidence, Setting, numbers
from geomm.io.maps import read_map

# The shortest period of a Ricker wavelet that the layers can sample.
_SHORTEST = 3


def _operator(wavelet: Any, layers: int) -> np.ndarray:
    """From each layer's log impedance to the amplitude at its top, both from the bottom up."""
    samples = numbers("wavelet", wavelet)
    if not samples.ndim and _SHORTEST <= samples < np.inf:
        half = min(math.ceil(2 * samples), layers)
        phase = np.square(np.pi * np.arange(-half, half + 1) / samples)
        samples = (1 - 2 * phase) * np.exp(-phase)
    if samples.ndim != 1 or len(samples) % 2 == 0 or not np.isfinite(samples).all():
        raise GeommError(
            f"wavelet is a period of {_SHORTEST} layers or more, or an odd number of samples."
        )
    reflectivity = (np.eye(layers) - np.eye(layers, k=1)) / 2
    reflectivity[-1] = 0  # The rock above the grid is not known.
    half = len(samples) // 2
    spread = sum(sample * np.eye(layers, k=lag - half) for lag, sample in enumerate(samples))
    return (spread @ reflectivity).astype(np.float32)


@functools.cache
def _traces(column: int | None) -> Any:
    """The function for a variable. It is the same object each time, and so compiles once."""

    def amplitudes(operator: Array, grid: Array) -> Array:
        impedance = grid if column is None else grid[..., column]
        return jnp.tensordot(operator, jnp.log(impedance), 1, precision="highest")

    return amplitudes


@dataclasses.dataclass(frozen=True, eq=False)
class Seismic(Evidence):
    """Amplitudes that are the wavelet, convolved down each column with half the step in log
    impedance. A 2D grid is a section, whose y runs upward.

    Attributes:
        amplitudes: A cube in depth, as a map of the grid, with NaN where there are none.
        wavelet: A Ricker wavelet's period in layers, or an odd number of samples, one for each
            layer from the top down, in the units of the amplitudes.
        noise: The standard deviation of all that this model does not explain.
        impedance: That of each facies, in the order of their codes or by name. Without it, a
            continuous variable is the impedance.
        variable: Its name, if the exemplar has several of the kind.
    """

    amplitudes: Any
    wavelet: Any
    noise: Any
    impedance: Any = None
    _: dataclasses.KW_ONLY
    variable: str | None = None

    def on(self, setting: Setting) -> Datum:
        variables, target = setting.variables, setting.target
        if self.impedance is None and all(v.codes for v in variables):
            raise GeommError("give the impedance of each facies.")
        index = setting.variable(self.variable, self.impedance is not None)
        tables = [np.array(v.codes, np.float32) if v.codes else None for v in variables]
        if self.impedance is not None:
            tables[index] = setting.table(self.impedance, index, "impedance")
        if min(variables[index].quantiles or tables[index]) <= 0:  # type: ignore[arg-type]
            raise GeommError("an impedance is above 0.")
        cube = target.values_of(read_map(self.amplitudes, target.shape), "seismic cube")
        if cube.shape[-1] != 1:
            raise GeommError("the amplitudes are one variable.")
        cube = (
            cube[..., 0] if target.active is None else np.where(target.active, cube[..., 0], np.nan)
        )
        function = _traces(index if len(variables) > 1 else None)
        function = jax.tree_util.Partial(function, _operator(self.wavelet, target.shape[0]))
        return predicted(setting, function, tables, cube, self.noise)
