"""ES-MDA, the ensemble smoother that history matching is compared with."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import trange

from geomm.errors import GeommError

NOISE = 0.01


Simulate = Callable[[np.ndarray], np.ndarray]


def es_mda(
    prior: np.ndarray,
    simulate: Simulate,
    observed: np.ndarray,
    iterations: int,
    seed: int,
    noise: ArrayLike = NOISE,
) -> np.ndarray:
    """The posterior of (members, ...) parameters, which `simulate` turns into data."""
    try:
        from iterative_ensemble_smoother import ESMDA
    except ImportError:
        raise GeommError(
            'ES-MDA needs an extra: in the checkout, pip install ".[history]".'
        ) from None
    # Small early steps suit a forward model this far from linear.
    inflation = 1.6 ** np.arange(iterations, 0, -1)
    smoother = ESMDA(np.full(len(observed), np.square(noise)), observed, alpha=inflation, seed=seed)
    columns = prior.reshape(len(prior), -1).T.astype(float)
    for _ in trange(iterations, desc="ES-MDA"):
        smoother.prepare_assimilation(Y=simulate(columns.T.reshape(prior.shape)).T)
        columns = smoother.assimilate_batch(X=columns)
    return columns.T.reshape(prior.shape)
