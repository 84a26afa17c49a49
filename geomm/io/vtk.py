"""VTK image data. VTK reads it. It is written here, to spare users a large install."""

import base64
import dataclasses
import math
import re
import urllib.parse
from pathlib import Path
from typing import IO, Any
from xml.sax.saxutils import quoteattr

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Grid, as_volume, check_value_count, from_volume
from geomm.io.extras import decoding, require
from geomm.io.lattices import regular_axis
from geomm.place import Place
from geomm.resources import check_memory


def _spaced(numbers: tuple[float, ...]) -> str:
    return " ".join(map(str, numbers))


def _direction(grid: Grid) -> str:
    return _spaced(tuple(Place((0, 0, 0), (1, 1, 1), grid.angle).rotation.ravel().tolist()))


def _crs_bytes(grid: Grid) -> tuple[int, str]:
    """The CRS as numbers, in which no text can be taken for markup."""
    return len(data := grid.crs.encode()), _spaced(tuple(data))


def write_vti(file: IO[bytes], grid: Grid) -> None:
    """VTK image data in XML, with the values as cell data."""
    values, origin, spacing = as_volume(grid)
    extent = " ".join(f"0 {n}" for n in values.shape[2::-1])
    crs = (
        '<FieldData><DataArray type="UInt8" Name="crs" NumberOfTuples="{}" format="ascii">{}'
        "</DataArray></FieldData>\n"
    ).format(*_crs_bytes(grid))
    file.write(
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{_spaced(origin)}" '
        f'Spacing="{_spaced(spacing)}" Direction="{_direction(grid)}">\n'
        f'{crs * bool(grid.crs)}<Piece Extent="{extent}">\n<CellData>\n'.encode()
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
    """The same in VTK's older format, whose images cannot turn: a turned grid lists its nodes."""
    values, origin, spacing = as_volume(grid)
    cells = values[..., 0].size
    crs = f"FIELD FieldData 1\ncrs 1 {_crs_bytes(grid)[0]} int\n".encode()
    crs += np.frombuffer(grid.crs.encode(), "u1").astype(">i4").tobytes() + b"\n"
    nodes = tuple(n + 1 for n in values.shape[:3])
    kind = "STRUCTURED_GRID" if grid.angle else "STRUCTURED_POINTS"
    file.write(f"# vtk DataFile Version 3.0\ngeomm\nBINARY\nDATASET {kind}\n".encode())
    file.write(crs * bool(grid.crs) + f"DIMENSIONS {_spaced(nodes[::-1])}\n".encode())
    if grid.angle:
        points = Place(origin, spacing, grid.angle).to_world(np.argwhere(np.ones(nodes, bool)))
        file.write(f"POINTS {len(points)} double\n".encode() + points.astype(">f8").tobytes())
        file.write(b"\n")
    else:
        file.write(f"ORIGIN {_spaced(origin)}\nSPACING {_spaced(spacing)}\n".encode())
    file.write(f"CELL_DATA {cells}\nFIELD variables {len(grid.names)}\n".encode())
    for column, name in enumerate(grid.names):
        file.write(f"{urllib.parse.quote(name, safe='')} 1 {cells} double\n".encode())
        file.write(values[..., column].astype(">f8").tobytes() + b"\n")


def _declared(path: Path, header_bytes: int = 4096) -> list[int]:
    """The points along each axis that the header declares."""
    with path.open("rb") as file:
        head = file.read(header_bytes).decode("latin-1")
    if match := re.search(r'WholeExtent="([-\d\s]{1,200})"', head):
        ends = [int(word) for word in match[1].split()]
        return [high - low + 1 for low, high in zip(ends[::2], ends[1::2], strict=True)]
    if match := re.search(
        r"(?:STRUCTURED_POINTS|RECTILINEAR_GRID).*?DIMENSIONS((\s+\d{1,12}){3})", head, re.DOTALL
    ):
        return [int(word) for word in match[1].split()]
    raise GeommError("it is no VTK image: geomm reads .vti, .vtr, and .vtk of those two kinds.")


def _as_image(grid: Any) -> Any:
    """A rectilinear grid whose lines are evenly spaced."""
    support = require("vtkmodules.util.numpy_support")
    axes = []
    for name in "XYZ":
        lines = support.vtk_to_numpy(getattr(grid, f"Get{name}Coordinates")()).astype(float)
        if not (regular := regular_axis(lines)) or (regular[0] != np.arange(len(lines))).any():
            raise GeommError(f"its {name} coordinates do not rise in equal steps.")
        axes.append((lines[0], regular[2]))
    image = require("vtkmodules.vtkCommonDataModel").vtkImageData()
    image.SetDimensions([n + 1 for n in np.diff(grid.GetExtent())[::2]])
    image.SetOrigin([first for first, _ in axes])
    image.SetSpacing([step for _, step in axes])
    image.CopyAttributes(grid)
    return image


def read_vtk(path: Path) -> Grid:
    """An image's cell data, or else its point data as the centres of cells."""
    support, core = require("vtkmodules.util.numpy_support"), require("vtkmodules.vtkCommonCore")
    with decoding("VTK image"):
        check_value_count(points := _declared(path))
        check_memory(16 * math.prod(points), "reading it")
        if path.suffix.lower() == ".vtk":
            reader = require("vtkmodules.vtkIOLegacy").vtkDataSetReader()
            reader.ReadAllScalarsOn()
        else:
            kind = "ImageData" if path.suffix.lower() == ".vti" else "RectilinearGrid"
            reader = getattr(require("vtkmodules.vtkIOXML"), f"vtkXML{kind}Reader")()
        errors: list[str] = []
        for event in (core.vtkCommand.ErrorEvent, core.vtkCommand.WarningEvent):
            for source in (reader, reader.GetExecutive()):
                source.AddObserver(event, lambda _, name: errors.append(name))
        reader.SetFileName(str(path))
        reader.Update()
        image = reader.GetOutput()
        image = _as_image(image) if image.IsA("vtkRectilinearGrid") else image
        on_cells = image.GetCellData().GetNumberOfArrays() > 0
        data = image.GetCellData() if on_cells else image.GetPointData()
        arrays = [a for i in range(data.GetNumberOfArrays()) if (a := data.GetArray(i)) is not None]
        if errors or not arrays:
            raise GeommError("it is damaged, or holds no array of numbers.")
        shape = [max(1, n - on_cells) for n in image.GetDimensions()[::-1]]
        columns = [support.vtk_to_numpy(array).reshape(*shape, -1) for array in arrays]
        names = [
            (array.GetName() or "value") + f"_{i + 1}" * (column.shape[-1] > 1)
            for array, column in zip(arrays, columns, strict=True)
            for i in range(column.shape[-1])
        ]
        turn = image.GetDirectionMatrix().GetData()
        corner = [0.0] * 3
        first = [low - 0.5 * (not on_cells) for low in image.GetExtent()[::2]]
        image.TransformContinuousIndexToPhysicalPoint(first, corner)
        if turn[8] != 1 or turn[0] * turn[4] < turn[1] * turn[3]:
            raise GeommError("it is tilted or mirrored, and geomm turns grids only about z.")
        crs = image.GetFieldData().GetAbstractArray("crs")
        grid = from_volume(np.concatenate(columns, axis=-1), names, corner, image.GetSpacing())
        has_crs = crs and crs.IsNumeric()
        text = bytes(support.vtk_to_numpy(crs).astype("u1")).decode() if has_crs else ""
    angle = round(math.degrees(math.atan2(turn[3], turn[0])), 10)
    note = "its cell data" if on_cells else "its point data, as the centres of cells"
    return dataclasses.replace(grid, angle=angle, crs=text).placed().noting(note)
