"""Data that a differentiable function of the grid predicts, such as seismic."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from geomm.arrays import static
from geomm.errors import GeommError
from geomm.evidence.protocol import Datum, Evidence, Judge, Setting, numbers
from geomm.field.target import Target
from geomm.io.maps import read_map


class Predicted(Datum):
    """`function` is a `jax.tree_util.Partial`. The weights are 1 over the noise, or 0 for none."""

    function: Any
    tables: Any
    observed: Any
    weights: Any
    plausible: float = static(0.99)  # A draw is refused beyond this quantile of χ².
    few: int = static(32)  # Among more data than these, another draw is no better.

    def _misfits(self, columns: list[Any]) -> Array:
        grid = columns[0] if len(columns) == 1 else jnp.stack(columns, axis=-1)
        prediction = jnp.asarray(self.function(jnp.asarray(grid, jnp.float32)))
        if prediction.size != self.observed.size:
            raise GeommError(
                f"its function gives the shape {prediction.shape}, and observed has "
                f"{self.observed.shape}."
            )
        return ((prediction.reshape(self.observed.shape) - self.observed) * self.weights).ravel()

    def misfits(self, channels: Array) -> Array:
        return self._misfits([self.expected(channels, *pair) for pair in enumerate(self.tables)])

    def judge(self, target: Target) -> Judge:
        if (count := np.count_nonzero(self.weights)) > self.few:
            return lambda grid: True

        def met(grid: np.ndarray) -> bool:
            misfits = self._misfits([self.exact(grid, *pair) for pair in enumerate(self.tables)])
            return bool(np.square(misfits).sum() <= scipy.special.chdtri(count, 1 - self.plausible))

        return met


def predicted(setting: Setting, function: Any, tables: list, observed: Any, noise: Any) -> Datum:
    """The datum, once the data are checked."""
    data, deviation = numbers("observed", observed), numbers("noise", noise)
    if not np.isfinite(data).any() or np.isinf(data).any():
        raise GeommError("the data must be finite, or NaN where there are none.")
    try:
        deviation = np.where(np.isnan(data), np.inf, np.broadcast_to(deviation, data.shape))
    except ValueError:
        raise GeommError(
            f"noise has the shape {deviation.shape}, and the data {data.shape}."
        ) from None
    if not (deviation > 0).all():
        raise GeommError("noise is a standard deviation, which must be above 0.")
    values = np.asarray(np.nan_to_num(data), np.float32)
    weights = np.asarray(1 / deviation, np.float32)
    return Predicted(setting.variables, function, tables, values, weights)


@dataclasses.dataclass(frozen=True, eq=False)
class Measured(Evidence):
    """`function(grid)` gives the observed data, but for normal noise.

    Attributes:
        function: From one grid to an array, in JAX. While the geology is in doubt, each cell holds
            its expected value. Inactive cells hold geology too.
        observed: The data, with NaN where there are none.
        noise: Their standard deviation: one number, or an array that broadcasts to theirs.
        facies_values: What the function sees for each facies. By default the codes.
    """

    function: Callable[[Array], Any]
    observed: Any
    noise: Any
    _: dataclasses.KW_ONLY
    facies_values: Any = None

    def on(self, setting: Setting) -> Datum:
        if not callable(self.function):
            raise GeommError(f"function is a function of one grid, not {self.function!r:.60}.")
        given = self.facies_values
        tables = [
            setting.table(v.codes if given is None else given, i, "facies_values")
            if v.codes
            else None
            for i, v in enumerate(setting.variables)
        ]
        function = jax.tree_util.Partial(self.function)
        datum = predicted(setting, function, tables, self.observed, self.noise)
        shape = (*setting.target.shape, sum(v.width for v in setting.variables))
        cells = jax.ShapeDtypeStruct(shape, np.float32)
        try:
            jax.eval_shape(lambda c: jax.jvp(datum.misfits, (c,), (c,)), cells)
        except GeommError:
            raise
        except Exception as error:  # Code that is not JAX's fails on a tracer in many ways.
            raise GeommError(
                f"JAX cannot differentiate its function ({type(error).__name__}: "
                f"{str(error).partition(chr(10))[0][:120]}). history_match takes any function."
            ) from error
        return datum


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
        cube = cube[..., 0]
        cube = cube if target.active is None else np.where(target.active, cube, np.nan)
        function = _traces(index if len(variables) > 1 else None)
        function = jax.tree_util.Partial(function, _operator(self.wavelet, target.shape[0]))
        return predicted(setting, function, tables, cube, self.noise)
