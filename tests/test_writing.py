"""Written grids, read back by geomm and by the tools that they are for."""

import numpy as np
import pytest

import geomm
from geomm.io import files

CUBE = np.arange(24).reshape(2, 3, 4)
NAME = 'k <"mD"> & $\\frac$ é'
GRID = geomm.Grid(CUBE, (NAME,), (500000.125, 6700000.25, -90), (25, 12.5, 2))


@pytest.mark.parametrize("suffix", [".gslib", ".SGEMS", ".tiff", ".png", ".npy"])
def test_round_trip(tmp_path, suffix):
    geomm.write_grid(tmp_path / f"a{suffix}", GRID)
    grid = geomm.read_grid(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(grid.values, CUBE)
    if suffix != ".npy":
        assert (grid.names, grid.origin, grid.spacing) == (GRID.names, GRID.origin, GRID.spacing)


@pytest.mark.parametrize("suffix", [".gslib", ".tif", ".png"])
@pytest.mark.parametrize("seed", range(6))
def test_random_grids_with_holes_round_trip(tmp_path, suffix, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 30, size=2 + seed % 2))
    names = ("R", "G", "B") if seed % 3 == 0 else ("k",)
    values = (
        rng.integers(256, size=(*shape, 3)) * 1.0 if len(names) > 1 else rng.lognormal(size=shape)
    )
    values[(0,) * len(shape)] = np.nan
    geomm.write_grid(tmp_path / f"a{suffix}", geomm.Grid(values, names))
    tolerance = np.nanmax(values) / 65000 if suffix == ".png" else 0
    np.testing.assert_allclose(
        geomm.read_grid(tmp_path / f"a{suffix}").values, values, 0, tolerance
    )


def test_a_plain_gslib_title_is_three_numbers(tmp_path):
    geomm.write_grid(tmp_path / "a.gslib", CUBE[0])
    assert (tmp_path / "a.gslib").read_text().split("\n")[:5] == ["4 3 1", "1", "value", "0", "1"]


@pytest.mark.parametrize("suffix", [".vti", ".vtk"])
def test_vtk_reads_it(tmp_path, suffix):
    xml, legacy = (
        pytest.importorskip(f"vtkmodules.{name}") for name in ("vtkIOXML", "vtkIOLegacy")
    )
    geomm.write_grid(tmp_path / f"a{suffix}", GRID)
    reader = xml.vtkXMLImageDataReader() if suffix == ".vti" else legacy.vtkStructuredPointsReader()
    reader.SetFileName(str(tmp_path / f"a{suffix}"))
    reader.Update()
    image = reader.GetOutput()
    assert (image.GetOrigin(), image.GetSpacing()) == (GRID.origin, GRID.spacing)
    assert image.GetCellData().GetArray(NAME).GetTuple1(image.ComputeCellId([1, 2, 1])) == 21


def test_opm_reads_grdecl(tmp_path):
    parser, state = (pytest.importorskip(f"opm.io.{name}") for name in ("parser", "ecl_state"))
    values = np.where(CUBE == 0, np.nan, CUBE)
    geomm.write_grid(
        tmp_path / "a.grdecl", geomm.Grid(values, ("permx",), GRID.origin, GRID.spacing)
    )
    text = (tmp_path / "a.grdecl").read_text()
    deck = parser.Parser().parse_string(f"RUNSPEC\nDIMENS\n4 3 2 /\nGRID\n{text}\nPORO\n24*0.2 /\n")
    grid = state.EclipseState(deck).grid()
    assert (grid.nx, grid.ny, grid.nz, grid.nactive) == (4, 3, 2, 23)
    cell = grid.globalIndex(1, 2, 0)
    assert deck["PERMX"].get_raw_array()[cell] == 21
    assert (grid.getCellVolume(cell), grid.getCellDepth(cell)) == pytest.approx((625, 87))
    assert deck["COORD"].get_raw_array()[:2].tolist() == [500000.125, 6700000.25]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.png"
    geomm.write_grid(path, CUBE)
    with pytest.raises(geomm.GeommError, match="one variable or R, G and B"):
        geomm.write_grid(path, geomm.Grid(CUBE, tuple("abcd")))
    with pytest.raises(geomm.GeommError, match="No space"), files.atomic_write(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(geomm.read_grid(path).values, CUBE)


def test_a_name_stays_text_in_plots(tmp_path):
    exemplar = geomm.Grid(np.eye(9), (NAME,))
    figure = geomm.report(exemplar, np.eye(9)[None], tmp_path / "report.png")
    assert figure.subfigs[0].get_suptitle() == NAME
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("suffix", ["gslib", "tiff", "png"])
def test_large_codes_keep_their_digits_in_a_file(tmp_path, suffix):
    values = np.where(np.eye(9), 20_240_101, 20_240_103)
    geomm.write_grid(tmp_path / f"a.{suffix}", values)
    assert geomm.read_grid(tmp_path / f"a.{suffix}").values.tolist() == values.tolist()
