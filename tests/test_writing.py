"""Written grids, read back by geomm and by the tools that they are for."""

import dataclasses

import numpy as np
import pytest
from support import recoded

import geomm
from experiments import sample
from geomm.io import files
from geomm.place import Place
from geomm.study import formats

CUBE = np.arange(24).reshape(2, 3, 4)
NAME = 'k <"mD"> & $\\frac$ é'
GRID = geomm.Grid(CUBE, (NAME,), (500000.125, 6700000.25, -90), (25, 12.5, 2))
TURNED = dataclasses.replace(GRID, angle=30.0, crs="EPSG:32632")
# The centre of the cell x = 1, y = 2, z = 1, which holds 21.
WHERE = 500000.125 + 6700000.25j + (1.5 * 25 + 2.5j * 12.5) * np.exp(1j * np.pi / 6)
LIBRARIES = {".vti": "vtkmodules", ".nc": "xarray", ".tif": "rasterio"}


@pytest.mark.parametrize("suffix", [".gslib", ".SGEMS", ".tiff", ".png", ".npy"])
def test_round_trip(tmp_path, suffix):
    geomm.write_grid(tmp_path / f"a{suffix}", GRID)
    grid = geomm.read_grid(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(grid.values, CUBE)
    if suffix != ".npy":
        assert (grid.names, grid.origin, grid.spacing) == (GRID.names, GRID.origin, GRID.spacing)


@pytest.fixture(scope="module")
def model(model):
    return recoded(model, (-1, 3), (40, 40))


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


@pytest.mark.parametrize("suffix", [".gslib", ".png", ".grdecl", *LIBRARIES])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_place_travels_through_every_format(tmp_path, suffix, ndim):
    pytest.importorskip(LIBRARIES.get(suffix, "numpy"))
    place = (GRID.origin[:ndim], GRID.spacing[:ndim])
    written = geomm.Grid(CUBE if ndim == 3 else CUBE[0], (NAME,), *place, angle=30, crs=TURNED.crs)
    geomm.write_grid(tmp_path / f"a{suffix}", written)
    grid = geomm.read_grid(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(grid.values, written.values)
    np.testing.assert_allclose([grid.origin, grid.spacing], place, rtol=0, atol=1e-6)
    assert (grid.angle, grid.crs) == (pytest.approx(30), TURNED.crs)
    assert suffix == ".grdecl" or grid.names == (NAME,)


def test_rasterio_xarray_and_xtgeo_find_a_cell_in_its_place(tmp_path):
    rasterio, xarray, xtgeo = map(pytest.importorskip, ("rasterio", "xarray", "xtgeo"))
    for suffix in ("tif", "nc", "roff"):
        geomm.write_grid(tmp_path / f"a.{suffix}", dataclasses.replace(TURNED, names=("k",)))
    with rasterio.open(tmp_path / "a.tif") as file:
        assert next(file.sample([(WHERE.real, WHERE.imag)])).tolist() == [9, 21]
        assert file.crs.to_epsg() == 32632
    with xarray.open_dataset(tmp_path / "a.nc") as file:
        cell = file["k"].isel(x=1, y=2, z=1)
        found = [float(a) for a in (cell, cell.easting, cell.northing, cell.z)]
    assert found == pytest.approx([21, WHERE.real, WHERE.imag, -87], abs=1e-6)
    places = [a.values[1, 2, 0] for a in xtgeo.grid_from_file(tmp_path / "a.roff").get_xyz()]
    assert places == pytest.approx([WHERE.real, WHERE.imag, 87], abs=1e-2)
    assert xtgeo.gridproperty_from_file(tmp_path / "a.roff", name="k").values[1, 2, 0] == 21


@pytest.mark.parametrize("seed", range(6))
def test_other_tools_find_every_cell_of_a_random_grid_in_its_place_and_order(tmp_path, seed):
    names = ("rasterio", "xarray", "xtgeo", "opm.io.parser", "opm.io.ecl_state")
    rasterio, xarray, xtgeo, parser, state = map(pytest.importorskip, names)
    rng = np.random.default_rng(seed)
    nz, ny, nx = shape = rng.integers(2, 6, size=3).tolist()
    values = 1.0 + rng.permutation(nz * ny * nx).reshape(shape)
    origin, spacing = rng.integers(10**4, 10**6, 3) * (1, 1, -1e-3), rng.integers(4, 99, 3) / 4
    feet, southward, angle = seed % 2, seed >= 3, float(rng.uniform(-180, 180)) * (seed % 3 > 0)
    more = {
        "crs": ["EPSG:32632", "EPSG:2263"][feet] * (seed != 4),
        "j_runs": "southward" * southward,
    }
    grid = geomm.Grid(values, ("PERMX",), tuple(origin), tuple(spacing), angle=angle, **more)
    for suffix in ("geotiff", "nc", "roff", "grdecl"):
        geomm.write_grid(tmp_path / f"a.{suffix}", grid)
    k, j, i = np.indices(shape) + 0.5
    plan = complex(*origin[:2]) + (i * spacing[0] + 1j * j * spacing[1]) * np.exp(
        1j * np.radians(angle)
    )
    z, places = (
        origin[2] + k * spacing[2],
        list(zip(plan[0].real.flat, plan[0].imag.flat, strict=True)),
    )
    for source in (tmp_path / "a.geotiff", f"netcdf:{tmp_path}/a.nc:PERMX"):
        with rasterio.open(source) as file:
            np.testing.assert_array_equal(list(file.sample(places)), values.reshape(nz, -1).T)
            assert not grid.crs or file.crs.to_string() == grid.crs
    with xarray.open_dataset(tmp_path / "a.nc") as file:
        np.testing.assert_array_equal(file["PERMX"], values)
        np.testing.assert_allclose(file.z, z[:, 0, 0])
        assert file.z.positive == "up" and file.z.attrs.get("units") == (
            ["m", "ft"][feet] if grid.crs else None
        )
    order = np.s_[::-1, :: -1 if southward else 1]
    centres = [a.values.T for a in xtgeo.grid_from_file(tmp_path / "a.roff").get_xyz()]
    np.testing.assert_allclose(centres, [plan.real[order], plan.imag[order], -z[order]], 0, 0.01)
    found = xtgeo.gridproperty_from_file(tmp_path / "a.roff", name="PERMX").values.T
    np.testing.assert_array_equal(found, values[order])
    text = f"RUNSPEC\nDIMENS\n{nx} {ny} {nz} /\nGRID\n{(tmp_path / 'a.grdecl').read_text()}"
    deck = parser.Parser().parse_string(f"{text}\nPORO\n{values.size}*0.2 /\n")
    np.testing.assert_array_equal(deck["PERMX"].get_raw_array(), values[order].ravel())
    depths = list(map(state.EclipseState(deck).grid().getCellDepth, range(values.size)))
    np.testing.assert_allclose(depths, -z[order].ravel() * (0.3048 if feet else 1))
    back = geomm.read_grid(tmp_path / "a.grdecl")
    assert (back.j_runs, back.values.tolist()) == (grid.j_runs, values.tolist())


def test_a_decks_cells_keep_their_numbers_when_j_runs_southward(model, tmp_path):
    geomm.save_model(tmp_path / "model", model)
    geomm.write_grid(tmp_path / "deck.grdecl", geomm.Grid(np.ones((9, 12)), j_runs="southward"))
    active = np.tri(9, 12, 4, dtype=int).ravel()
    (tmp_path / "a.inc").write_text(f"DIMENS\n12 9 1 /\nACTNUM\n{' '.join(map(str, active))} /\n")
    flags = [
        f"--run={tmp_path}/model",
        f"--like={tmp_path}/deck.grdecl",
        f"--mask={tmp_path}/a.inc",
    ]
    flags += ["--samples=1", "--format=grdecl", "--properties=SATNUM=2,3", f"--out={tmp_path}/out"]
    assert sample.main(flags) == 0
    for name, keyword in ((".grdecl", "ACTNUM"), ("_regions.inc", "\nSATNUM")):
        text = (tmp_path / f"out/grdecl/realization_0000{name}").read_text()
        found = np.array(text.split(keyword)[1].split("/")[0].split(), int)
        np.testing.assert_array_equal(found > (keyword != "ACTNUM"), active)


def test_the_command_writes_every_format_like_a_file(model, tmp_path):
    xarray, parser, _, _ = map(
        pytest.importorskip, ("xarray", "opm.io.parser", "rasterio", "roffio")
    )
    geomm.save_model(tmp_path / "model", model)
    like = geomm.Grid(np.ones((20, 30)), origin=(5e5, 6.7e6), spacing=25, crs="EPSG:32632")
    geomm.write_grid(tmp_path / "like.tif", like)
    (tmp_path / "wells.csv").write_text("x,y,facies\n500060,6700110,sand\n")
    flags = [f"--run={tmp_path}/model", f"--like={tmp_path}/like.tif", f"--out={tmp_path}/out"]
    flags += [f"--hard_data={tmp_path}/wells.csv", "--legend=sand=3", "--samples=2"]
    flags += [f"--format={','.join(formats.FORMATS)}", "--properties=PERMX=1,100,SATNUM=1,2"]
    assert sample.main(flags) == 0
    grids = np.load(tmp_path / "out/realizations.npy")
    assert grids.shape == (2, 20, 30) and (grids[:, 4, 2] == 3).all()
    with xarray.open_dataset(tmp_path / "out/realizations.nc") as file:
        assert not file["value"].variable._in_memory
        np.testing.assert_array_equal(file["value"], grids)
        assert (file.x[0], file.y[0]) == (500_012.5, 6_700_012.5)
    second = geomm.read_grid(tmp_path / "out/geotiff/realization_0001.tif")
    assert (second.origin, second.crs) == (like.origin, like.crs)
    stem = tmp_path / "out/grdecl/realization_0001"
    deck = parser.Parser().parse_string(
        f"RUNSPEC\nDIMENS\n30 20 1 /\nGRID\nINCLUDE\n'{stem}.grdecl' /\n"
        f"REGIONS\nINCLUDE\n'{stem}_regions.inc' /\n"
    )
    sand = grids[1].ravel() == 3
    np.testing.assert_array_equal(deck["PERMX"].get_raw_array(), np.where(sand, 100, 1))
    np.testing.assert_array_equal(deck["SATNUM"].get_int_array(), 1 + sand)
    variables = model.spec.variables
    writer = formats.Writer(["grdecl"], variables, Place.of(like), ())
    assert 1 <= writer.size((20, 30), 1) / stem.with_suffix(".grdecl").stat().st_size < 3


def test_a_vertical_section_is_2d_and_is_written_back_upright(tmp_path):
    section = geomm.Grid(np.eye(9)[:, None], origin=(10, 20, 30), spacing=(2, 1, 0.5))
    exemplar = geomm.load_exemplar(section)
    assert exemplar.values.shape == (9, 9)
    writer = formats.Writer(["gslib"], exemplar.variables, exemplar.place, ())
    writer.write_one(tmp_path, "a", np.tri(5, 7), {}, {})
    back = geomm.read_grid(tmp_path / "gslib/a.gslib")
    np.testing.assert_array_equal(back.values, np.tri(5, 7)[:, None])
    assert (back.origin, back.spacing) == (section.origin, section.spacing)


def test_a_name_cannot_add_a_keyword_to_a_deck(tmp_path):
    parser = pytest.importorskip("opm.io.parser")
    geomm.write_grid(tmp_path / "a.grdecl", geomm.Grid(CUBE, ("end\nINCLUDE\n'x' /",)))
    deck = parser.Parser().parse_string(f"GRID\n{(tmp_path / 'a.grdecl').read_text()}")
    assert {"MAPAXES", "GRIDUNIT", "ZCORN"} < {keyword.name for keyword in deck}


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
    geomm.write_grid(tmp_path / f"b{suffix}", TURNED)
    reader = xml.vtkXMLImageDataReader() if suffix == ".vti" else legacy.vtkDataSetReader()
    reader.SetFileName(str(tmp_path / f"b{suffix}"))
    reader.Update()
    centre = np.reshape(reader.GetOutput().GetCell(21).GetBounds(), (3, 2)).mean(axis=1)
    assert centre == pytest.approx([WHERE.real, WHERE.imag, -87], abs=1e-6)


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
    assert figure.subfigs[1].get_suptitle() == NAME
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("suffix", ["gslib", "tiff", "png"])
def test_large_codes_keep_their_digits_in_a_file(tmp_path, suffix):
    values = np.where(np.eye(9), 20_240_101, 20_240_103)
    geomm.write_grid(tmp_path / f"a.{suffix}", values)
    assert geomm.read_grid(tmp_path / f"a.{suffix}").values.tolist() == values.tolist()
