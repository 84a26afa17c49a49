"""Exemplars that are known by name."""

import os
from pathlib import Path

import pooch

from geomm.data.synthetic import channel_network, meanders
from geomm.errors import GeommError
from geomm.grid import Grid
from geomm.io.grids import read_grid

STREBELLE_FILE = "ti_strebelle.sgems"
STREBELLE_URL = (
    "https://raw.githubusercontent.com/GAIA-UNIL/trainingimages/"
    f"b2339532f782363cf4eea13a483cf74aa80f7831/MPS_book_data/Part2/{STREBELLE_FILE}"
)
STREBELLE_SHA256 = "c14e96d9e0a8f25f4c5c812005ee7a8037b684c99497a76521b829f0e497c0f1"
_RETRIES = 2


def _strebelle() -> Grid:
    """Strebelle's (2002) channels, from the folder GEOMM_DATA or downloaded once."""
    folder = os.environ.get("GEOMM_DATA")
    if folder and (local := Path(folder, STREBELLE_FILE).expanduser()).is_file():
        return read_grid(local)
    try:
        path = pooch.create(
            pooch.os_cache("geomm"),
            "",
            registry={STREBELLE_FILE: f"sha256:{STREBELLE_SHA256}"},
            urls={STREBELLE_FILE: STREBELLE_URL},
            retry_if_failed=_RETRIES,
        ).fetch(STREBELLE_FILE)
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if type(error) is ValueError else type(error).__name__
        raise GeommError(
            f"Cannot download Strebelle's image ({cause}). Fetch {STREBELLE_URL} on a machine that "
            "is online, put it in a folder, and set GEOMM_DATA to that folder. The exemplar "
            "'synthetic' works offline."
        ) from None
    return read_grid(path)


NAMED = {
    "synthetic": lambda: Grid(channel_network(), ("synthetic channels",)),
    "meanders": lambda: Grid(meanders(), ("meanders",)),
    "strebelle": _strebelle,
}
