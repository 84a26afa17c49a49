"""The files of Equinor's synthetic Reek field (xtgeo-testdata, LGPL-3.0)."""

import os
import shutil
from pathlib import Path

import pooch

from geomm.errors import GeommError
from geomm.io.files import atomic_write

URL = (
    "https://raw.githubusercontent.com/equinor/xtgeo-testdata/"
    "b503e473c80d4947a7dd37f76e077eab87af8523/"
)
# Each file's folder there, by the start of its name here.
_FOLDERS = {"reek_sim": "3dgrids/reek", "geogrid": "3dgrids/reek2", "wells": "wells/reek/1"}
SHA256 = {
    "reek_sim_grid.roff": "6454b7aa1d1f2701438310b8b3dc3101e70dd9643b49ec2f837a257e802ea90d",
    "reek_sim_zone.roff": "1d8f60577a4da72b6234eb036e8d1d0248513fb93d61b955e58fab3563521baa",
    "geogrid--facies.roff": "c5dc06dc33910648dc0a2b9f44ddb8fb12dbce5bb818d4f09969599494e8b0c7",
    "wells/OP_1.w": "60726b25cdcbab1dbbdb4cb62aa5b0d24d2c9cd29e0638782a44223e7ca37a82",
    "wells/OP_2.w": "f368fbded94f99cd290ba24038ee72bc0eb1307cbbfcde7cd96276e51bcefea3",
    "wells/OP_3.w": "02f83452d4edc70182b3494774b5c79613531095ac1bf09ee0bc4fad5d4121d5",
    "wells/OP_4.w": "dd0b5fd9d95f885d1fadd271602f227a88be067cd77dde80a7f098d870d757a2",
    "wells/OP_5.w": "8d4829378fb3883ee90f5f39be8573568733cec9467251703ef617c943db5afc",
    "wells/WI_1.w": "614b76db48dc1e90be8f9d423c98b296a5129609890f5bd21085c88b24283493",
    "wells/WI_2.w": "f29ea8c16b3ea26524791a1d157c37990fc2057c9f5ed2ca3b55d50c2fab4c92",
    "wells/WI_3.w": "8890505059f1f81cb6376826481af42b64e6ebe9a1b199cafabb3d3b95583b7b",
}


def _url(name: str) -> str:
    (folder,) = (there for start, there in _FOLDERS.items() if name.startswith(start))
    return f"{URL}{folder}/{Path(name).name}"


def fetch(folder: Path, retries: int = 2) -> None:
    """Into the folder, from reek/ in GEOMM_DATA or else downloaded once, with checksums."""
    urls = {name: _url(name) for name in SHA256}
    cache = pooch.create(
        pooch.os_cache("geomm") / "reek", "", registry=SHA256, urls=urls, retry_if_failed=retries
    )
    for name in (name for name in SHA256 if not (folder / name).exists()):
        given = os.environ.get("GEOMM_DATA")
        source = Path(given or "", "reek", name).expanduser()
        try:
            source = source if given and source.is_file() else Path(cache.fetch(name))
        except (OSError, ValueError) as error:
            cause = "its checksum is wrong" if type(error) is ValueError else type(error).__name__
            raise GeommError(
                f"Cannot download {name} ({cause}). Fetch {urls[name]} on a machine that is "
                f"online, and put it at {folder / name}."
            ) from None
        with source.open("rb") as original, atomic_write(folder / name) as copy:
            shutil.copyfileobj(original, copy)
