"""What a study has written."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from geomm.io.files import open_npy
from geomm.model.model import Model


@dataclasses.dataclass(frozen=True)
class Results:
    """The results of `Study.generate`, `Study.sample` or `Study.optimize`.

    Attributes:
        folder: Where their files are.
        metrics: The scores of docs/metrics.md, as far as they were taken.
        cases: The number of the realization that is each of P90, P50 and P10, if there are facies.
        model: The generator that made them, if one did.
    """

    folder: Path
    metrics: dict[str, Any]
    cases: dict[str, int]
    model: Model | None = None

    @property
    def realizations(self) -> np.ndarray:
        """All of them, as `sample` gives them. They are read from the disk as they are used."""
        return open_npy(self.folder / "realizations.npy")
