"""Steady Darcy flow in a confined 2D aquifer."""

import numpy as np

from geomm.reporting.flow import steady_heads


def heads(log_conductivity: np.ndarray) -> np.ndarray:
    """The head in each square cell: 1 on the western edge, 0 on the eastern, no flow elsewhere."""
    return steady_heads(np.exp(np.asarray(log_conductivity, float)).T).T
