"""Grids for ParaView and for Eclipse-style flow simulators."""

import base64
import re
import urllib.parse
from typing import IO
from xml.sax.saxutils import quoteattr

import numpy as np

from geomm.grid import Grid, as_volume
from geomm.io.gslib import write_rows

_RESERVED = {"SPECGRID", "COORD", "ZCORN", "ACTNUM", "END", "GRID", "INCLUDE", "BOX", "TITLE"}


def _spaced(numbers: tuple[float, ...]) -> str:
    return " ".join(map(str, numbers))


def write_vti(file: IO[bytes], grid: Grid) -> None:
    """VTK image data in XML, with the values as cell data."""
    values, origin, spacing = as_volume(grid)
    extent = " ".join(f"0 {n}" for n in values.shape[2::-1])
    file.write(
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{_spaced(origin)}" '
        f'Spacing="{_spaced(spacing)}">\n<Piece Extent="{extent}">\n<CellData>\n'.encode()
    )
    dtype = np.promote_types(values.dtype, np.float32 if values.dtype.kind == "f" else np.int16)
    kind = dtype.name.capitalize()
    for column, name in enumerate(grid.names):
        data = values[..., column].astype(dtype.newbyteorder("<")).tobytes()
        label = quoteattr(re.sub(r"[\x00-\x1f]", " ", name))
        file.write(f'<DataArray type="{kind}" Name={label} format="binary">'.encode())
        file.write(base64.b64encode(len(data).to_bytes(8, "little") + data) + b"</DataArray>\n")
    file.write(b"</CellData>\n</Piece>\n</ImageData>\n</VTKFile>\n")


def write_legacy_vtk(file: IO[bytes], grid: Grid) -> None:
    """The same in VTK's older format, which `.vtk` stands for."""
    values, origin, spacing = as_volume(grid)
    cells = values[..., 0].size
    file.write(
        "# vtk DataFile Version 3.0\ngeomm\nBINARY\nDATASET STRUCTURED_POINTS\n"
        f"DIMENSIONS {_spaced(tuple(n + 1 for n in values.shape[2::-1]))}\n"
        f"ORIGIN {_spaced(origin)}\nSPACING {_spaced(spacing)}\n"
        f"CELL_DATA {cells}\nFIELD variables {len(grid.names)}\n".encode()
    )
    for column, name in enumerate(grid.names):
        file.write(f"{urllib.parse.quote(name, safe='')} 1 {cells} double\n".encode())
        file.write(values[..., column].astype(">f8").tobytes() + b"\n")


def _keywords(names: tuple[str, ...]) -> list[str]:
    """Distinct keywords of at most eight letters and digits."""
    keywords: list[str] = []
    for number, name in enumerate(names, 1):
        keyword = re.sub("[^A-Z0-9]", "", name.upper())[:8]
        usable = keyword[:1].isalpha() and keyword not in _RESERVED and keyword not in keywords
        keywords.append(keyword if usable else f"VAR_{number}")
    return keywords


def write_grdecl(file: IO[bytes], grid: Grid) -> None:
    """A corner-point grid with I along x, J along y and K downward. Depth is minus z."""
    values, origin, spacing = as_volume(grid)
    nz, ny, nx, _ = values.shape
    x, y, z = (
        o + d * np.arange(n + 1) for o, d, n in zip(origin, spacing, (nx, ny, nz), strict=True)
    )
    depths = 0.0 - z[::-1]
    x, y = (a.ravel() for a in np.meshgrid(x, y))

    def section(keyword: str, rows: np.ndarray) -> None:
        file.write(f"{keyword}\n".encode())
        write_rows(file, rows.reshape(len(rows), -1))
        file.write(b"/\n\n")

    file.write(f"SPECGRID\n{nx} {ny} {nz} 1 F /\n\n".encode())
    section("COORD", np.stack(np.broadcast_arrays(x, y, depths[0], x, y, depths[-1]), axis=1))
    section("ZCORN", np.array([f"{4 * nx * ny}*{depth}" for depth in depths.repeat(2)[1:-1]]))
    columns = values[::-1].reshape(-1, len(grid.names))
    section("ACTNUM", (~np.isnan(columns).any(axis=1)).astype(np.int8))
    for name, keyword, column in zip(grid.names, _keywords(grid.names), columns.T, strict=True):
        file.write(f"-- {' '.join(name.split())}\n".encode())
        column = np.nan_to_num(column)
        whole = np.abs(column).max() < 2**31 and not (column % 1).any()
        section(keyword, column.astype(np.int64) if whole else column)
