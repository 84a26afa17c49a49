"""The observed data and their noise."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geomm.errors import GeommError
from geomm.evidence.protocol import numbers

_SINGULAR = 1e-10


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric one, which keeps each residual nearest to its own datum and place."""
    deviation = np.sqrt(np.abs(covariance.diagonal())) + np.finfo(float).tiny
    correlation = covariance / deviation / deviation[:, None]
    if not (np.isfinite(correlation).all() and np.allclose(correlation, correlation.T)):
        raise GeommError("A covariance of the noise must be finite and symmetric.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] <= _SINGULAR:
        raise GeommError("A covariance of the noise must be positive definite. Add a nugget.")
    return deviation[:, None] * (vectors * np.sqrt(values)) @ vectors.T


class Observations:
    """Flat `values` and `deviation`s. Those that are not `known` are only forecast."""

    def __init__(self, observed: ArrayLike, noise: ArrayLike) -> None:
        data, given = numbers("observed", observed), numbers("noise", noise)
        self.shape, self.values, self.known = data.shape, data.ravel(), ~np.isnan(data).ravel()
        if not self.known.any() or np.isinf(data).any():
            raise GeommError("observed must be finite numbers, and NaN for any to forecast.")
        self.count, self.root = int(self.known.sum()), None
        if data.size > 1 and given.shape == (data.size, data.size):
            self.root = _root(given[np.ix_(self.known, self.known)])
            self._inverse = np.linalg.inv(self.root)
            given = np.sqrt(np.abs(given.diagonal())).reshape(data.shape)
        try:
            self.deviation = np.broadcast_to(given, data.shape).ravel()
        except ValueError:
            raise GeommError(
                f"noise has the shape {given.shape}, which does not fit observed's {data.shape}."
            ) from None
        if not (np.isfinite(self.deviation) & (self.deviation > 0))[self.known].all():
            raise GeommError("noise is a standard deviation, which must be above 0 and finite.")

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """The known ones of (data, ...) rows, in units of independent noise."""
        if self.root is not None:
            return self._inverse @ rows[self.known]
        return (rows[self.known].T / self.deviation[self.known]).T

    def residual(self, data: np.ndarray) -> np.ndarray:
        """What a run's data lack."""
        return self.whitened(self.values - data)

    def data(self, residuals: np.ndarray, forecasts: Any) -> np.ndarray:
        """(n, data) from their residuals, and the forecasts of the rest."""
        found = np.tile(self.values, (len(residuals), 1))
        found[:, self.known] -= (
            residuals * self.deviation[self.known] if self.root is None else residuals @ self.root.T
        )
        found[:, ~self.known] = forecasts
        return found
