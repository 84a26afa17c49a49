"""The files that the commands write: realizations, metrics and the report."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.cli import Values, say
from experiments.formats import Writer
from geomm import devices
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.tally import Tally
from geomm.data.variables import Variables
from geomm.errors import GeommError, check_whole
from geomm.grid import Colours, centre, describe_size
from geomm.io.files import check_disk, open_npy, write_npy_stream
from geomm.reporting import evaluation
from geomm.runs import folders
from geomm.sampling import realization_bytes

_ADVICE = " For other realizations of a trained model, use python -m experiments.sample."


@dataclasses.dataclass
class Ensemble:
    """The realizations that a command is to write, checked before any long work."""

    values: Values
    variables: Variables
    colours: Colours
    conditions: Conditions

    def __post_init__(self) -> None:
        check_whole("--samples", self.values.samples, 1)
        check_whole("--seed", self.values.seed, 0)
        if not self.values.out:
            raise GeommError("--out needs the name of a folder.")
        self.shape, self.place = self.conditions.target.shape, self.conditions.target.place
        if not self.place.is_plain:
            say(f"Grid: {self.place.describe(self.shape)}")
        chosen = (self.values.format or [], self.values.properties or [])
        self._writer = Writer(*chosen, self.variables, self.place, self.colours)
        self._request: dict[str, Any] = {}
        self.first: list[np.ndarray] = []

    def reserve(self, folder: Path, source: str, copies: int = 1) -> None:
        """Refuse a folder that holds other realizations, or has no room for `copies` of these."""
        self._request = {
            "source": source,
            "size": describe_size(self.shape),
            "samples": self.values.samples,
            "seed": self.values.seed,
            "conditions": folders.digest(self.conditions.arrays),
            "placement": (self.place.origin, self.place.spacing),
            "angle": self.place.angle or None,
            "passes": self.values.passes if "passes" in self.values else None,
        }
        folders.check_owner(folder, "realizations")
        folders.check_same(folder / folders.ENSEMBLE_FILE, self._request, _ADVICE)
        for name, request in self._writer.requests.items():
            folders.check_same(folder / f".{name}.json", request)
        each = realization_bytes(self.variables, self.conditions.target)
        check_disk(self.values.samples * (copies * each + self._writer.size(self.shape)), folder)

    def _passing(self, folder: Path, grids: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Write each realization's own files as it passes, and keep the first for the report."""
        # Wells may lie anywhere, but otherwise the centre of a large grid is enough.
        window = () if self.conditions.has_data else centre(self.shape, evaluation.WINDOW_CELLS)
        digits = max(4, len(str(self.values.samples - 1)))
        for index, values in enumerate(grids):
            if not index:
                folders.write_record(folder / folders.ENSEMBLE_FILE, self._request)
                for name, request in self._writer.requests.items():
                    folders.write_record(folder / f".{name}.json", request)
            if index < max(4, evaluation.MAX_CELLS // math.prod(self.shape)):
                self.first.append(values[window].copy())
            self._writer.write_one(folder, f"realization_{index:0{digits}}", values)
            yield values

    def write(self, folder: Path, grids: Iterable[np.ndarray]) -> None:
        """Stream the realizations to disk. Other hosts only take their part in making them."""
        if devices.is_writer():
            write_npy_stream(
                folder / "realizations.npy", self.values.samples, self._passing(folder, grids)
            )
            self._writer.write_all(folder, lambda: open_npy(folder / "realizations.npy"))
            say(
                f"Wrote {self.values.samples} realization(s) of {describe_size(self.shape)} cells "
                f"to {folder / 'realizations.npy'}"
            )
        else:
            for _ in grids:
                pass


def reporting(values: Values, *inputs: Any) -> contextlib.AbstractContextManager[Path]:
    """The folder for the report of a command, which it knows by its flags and its inputs."""
    request = {name: values[name].value for name in values if name != "out"}
    return folders.reporting(values.out, request | {"inputs": folders.digest(inputs)})


def corrections(tally: Tally | None) -> dict[str, float]:
    """The share of the facies data that needed a correction after the last pass, if any."""
    share = tally.corrected_share if tally else None
    return {} if share is None else {"wells_corrected": share}
