"""Grids that other tools wrote, and the marks by which they say that a cell has no data."""

import gzip
import io
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from support import blobs, smooth_field

import geomm
from geomm import GeommError

MAP = blobs((12, 17), codes=(1, 2, 5))
VOLUME = blobs((9, 12, 17), codes=(1, 2, 5))
CORNER, CELL = (512_000.0, 6_700_000.0), (25.0, 10.0)


def rows(table, separator=" "):
    return "".join(separator.join(f"{value:.12g}" for value in row) + "\n" for row in table)


def assert_reads(path, values, origin=None, spacing=None, **options):
    grid = geomm.read_grid(path, **options)
    np.testing.assert_array_equal(grid.values, values)
    if origin:
        assert grid.origin == pytest.approx(origin, abs=1e-6)
        assert grid.spacing == pytest.approx(spacing)
    return grid


@pytest.mark.parametrize("mark", [-999999999, -9999999, -999, -999.25, -99, -32768])
@pytest.mark.parametrize("facies", [True, False])
def test_a_mark_is_no_data_in_a_file_an_array_and_a_grid(file, mark, facies):
    values = 1.0 * MAP if facies else np.exp(smooth_field(MAP.shape))
    values[2:5, 3:9] = mark
    for source in (file(rows(values, ","), "a.csv"), values, geomm.Grid(values.astype("f4"))):
        exemplar = geomm.load_exemplar(source)
        np.testing.assert_array_equal(np.isnan(exemplar.values), values == mark)
        shown = f"{getattr(source, 'values', values).min():.12g}"
        assert f"{shown} taken as no data, in 18 cells" in exemplar.describe()


def test_a_depth_that_looks_like_a_mark_is_kept():
    depths = np.arange(-1100, -896).reshape(MAP.shape)
    np.testing.assert_array_equal(geomm.load_exemplar(depths).values, depths)


def test_masks_idomain_and_lone_values(file):
    masked = np.ma.masked_equal(MAP, 5)
    for source in (masked, geomm.Grid(masked), geomm.Grid(masked.filled(-1), ("idomain",))):
        np.testing.assert_array_equal(np.isnan(geomm.load_exemplar(source).values), MAP == 5)
    with pytest.warns(UserWarning, match="give nodata=-7777"):
        geomm.load_exemplar(masked.filled(-7777))
    assert geomm.load_exemplar(masked.filled(-7777), nodata=-7777).variables[0].codes == (1, 2)


@pytest.mark.parametrize("compress", ["lzw", "deflate", "zstd", "packbits"])
@pytest.mark.parametrize("north_first", [True, False])
def test_geotiff_by_gdal_with_a_mask(tmp_path, compress, north_first):
    rasterio, (x, y), (dx, dy) = pytest.importorskip("rasterio"), CORNER, CELL
    step = -1 if north_first else 1
    transform = rasterio.Affine(dx, 0, x, 0, step * dy, y + 12 * dy * north_first)
    profile = {"width": 17, "height": 12, "count": 1, "dtype": "uint8", "compress": compress}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(tmp_path / "a.tif", "w", transform=transform, crs=32632, **profile) as out,
    ):
        out.write(MAP[None, ::step])
        out.write_mask(MAP[::step] != 5)
    grid = assert_reads(tmp_path / "a.tif", np.where(MAP == 5, np.nan, MAP), CORNER, CELL)
    assert grid.crs == "EPSG:32632"


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_blurred_contacts_give_the_few_facies(tmp_path, suffix):
    fine = np.kron(blobs((40, 50), codes=(0, 1, 2)), np.ones((8, 8), int))[1:-3, 1:-3]
    colours = np.array([(20, 40, 120), (200, 60, 40), (250, 230, 120)], "u1")
    picture = Image.fromarray(colours[fine[::-1]]).reduce(2)
    picture.save(tmp_path / f"a{suffix}", quality=85)
    exemplar = geomm.load_exemplar(tmp_path / f"a{suffix}")
    found = np.searchsorted(exemplar.variables[0].codes, exemplar.values)
    assert found.max() == 2 and "are 3 facies with blurred contacts" in exemplar.describe()
    assert ((found == fine[::2, ::2]) | (found == fine[1::2, 1::2])).mean() > 0.98


def test_a_palette_says_which_codes_it_gives(tmp_path):
    picture = Image.fromarray(MAP[::-1].astype("u1"))
    picture.putpalette([40 * i for i in range(6) for _ in "rgb"])
    picture.save(tmp_path / "a.png")
    assert "colours=indices" in " ".join(assert_reads(tmp_path / "a.png", 40 * MAP).notes)
    assert_reads(tmp_path / "a.png", MAP, colours="indices")


def test_a_matrix_says_which_way_it_was_read_and_can_be_turned(file):
    path = file(rows(MAP[::-1], ","), "a.csv")
    assert "first row as the southern one; flip=y" in geomm.load_exemplar(path).describe()
    assert_reads(path, MAP, flip="y")


@pytest.mark.parametrize("seed", range(8))
def test_a_list_of_cells_in_any_order_and_with_gaps(file, seed):
    rng = np.random.default_rng(seed)
    values = 1.0 * rng.integers(5, size=rng.integers(5, 9, size=2 + seed % 2))
    values[(2,) * values.ndim] = np.nan
    origin, spacing = rng.integers(10**6, size=values.ndim), rng.integers(1, 99, values.ndim) / 4
    cells = rng.permutation(np.argwhere(~np.isnan(values)))
    table = np.column_stack([origin + spacing * (cells[:, ::-1] + 0.5), values[*cells.T]])
    header = ",".join([*"XYZ"[: values.ndim], "facies\n"]) * (seed < 4)
    assert_reads(file(header + rows(table, ","), "a.csv"), values, tuple(origin), tuple(spacing))


def test_petrel_counts_its_layers_downward(file):
    k, j, i = np.indices(VOLUME.shape).reshape(3, -1) + 1
    names = "".join(f"{n} unit1 scale1\n" for n in ("i_index", "j_index", "k_index", "Facies"))
    body = rows(np.column_stack([i, j, k, VOLUME[::-1].ravel()]))
    assert assert_reads(file(f"PETREL: Properties\n4\n{names}{body}"), VOLUME).names == ("Facies",)


@pytest.mark.parametrize("corner", ["xllcorner 100\nyllcorner 200", "XLLCENTER 105\nYLLCENTER 205"])
def test_esri_ascii(file, corner):
    text = f"ncols 17\nnrows 12\n{corner}\ncellsize 10\nNODATA_value 5\n{rows(MAP[::-1])}"
    assert_reads(file(text, "a.asc"), np.where(MAP == 5, np.nan, MAP), (100, 200), (10, 10))


def test_netcdf_goes_by_its_coordinates(tmp_path):
    xarray = pytest.importorskip("xarray")
    x, y = (c + d * (np.arange(n) + 0.5) for c, d, n in zip(CORNER, CELL, (17, 12), strict=True))
    coordinates = {"easting": x, "northing": y, "depth": 99.0 - 2 * np.arange(9)}
    data = xarray.DataArray(VOLUME, coordinates, ("depth", "northing", "easting"), "facies")
    data[::-1, ::-1].transpose("easting", "depth", "northing").to_netcdf(tmp_path / "a.nc")
    assert_reads(tmp_path / "a.nc", VOLUME, (*CORNER, -100), (*CELL, 2))


def test_files_of_named_arrays(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as out:
        out["model/facies"], out["other"], out["time"] = VOLUME, MAP, np.arange(4)
    with pytest.raises(GeommError, match="several shapes.*`variable`"):
        geomm.read_grid(tmp_path / "a.h5")
    found = geomm.load_exemplar(tmp_path / "a.h5", variable="model/facies")
    np.testing.assert_array_equal(found.values, VOLUME)
    scipy.io.savemat(tmp_path / "a.mat", {"ti": np.moveaxis(VOLUME, 0, -1), "dx": 2.0})
    assert_reads(tmp_path / "a.mat", VOLUME)
    np.savez_compressed(tmp_path / "a.npz", a=MAP, b=-MAP)
    assert assert_reads(tmp_path / "a.npz", np.stack([MAP, -MAP], -1)).names == ("a", "b")


def test_grdecl_by_xtgeo(tmp_path):
    xtgeo = pytest.importorskip("xtgeo")
    box = {"origin": (*CORNER, 1000), "increment": (*CELL, 2), "rotation": 30}
    grid = xtgeo.create_box_grid(VOLUME.shape[::-1], **box)
    grid.to_file(path := tmp_path / "a.grdecl", "grdecl")
    facies = xtgeo.GridProperty(grid, name="FACIES", values=VOLUME[::-1].T, discrete=True)
    facies.to_file(path, "grdecl", append=True)
    found = geomm.read_grid(path)
    np.testing.assert_array_equal(found.values, VOLUME)
    place = (*found.origin, *found.spacing, found.angle)
    assert place == pytest.approx((*CORNER, -1018, *CELL, 2, 30), abs=0.05)


def test_grdecl_repeats_and_edits(file):
    text = "DIMENS\n3 2 1 /\nPORO -- mean\n2*0.25 0.5\n3*1 /\nACTNUM\n5*1 0 /\n"
    assert_reads(file(text, "a.inc"), [[0.25, 0.25, 0.5], [1, 1, np.nan]])
    edited = file(text + "MULTIPLY\nPORO 2 1 1 /\n/\n", "a.inc")
    assert_reads(edited, [[0.5, 0.25, 0.5], [2, 1, np.nan]])


def deck(values, *keywords, southward=False):
    """PERMX on corner points of 25 by 10 by 2, from a depth of 1000."""
    nz, ny, nx = values.shape
    j, i = np.indices((ny + 1, nx + 1)).reshape(2, -1)
    x, y = 25.0 * i, 10.0 * (ny - j if southward else j)
    pillars = rows(np.column_stack([x, y, 0 * x, x, y, 0 * x + 2000]))
    depths = " ".join(f"{4 * nx * ny}*{1000 + 2 * ((k + 1) // 2)}" for k in range(2 * nz))
    body = rows(values[::-1, :: -1 if southward else 1].reshape(-1, nx))
    parts = [f"SPECGRID\n{nx} {ny} {nz} 1 F /", f"COORD\n{pillars}/", f"ZCORN\n{depths} /"]
    return "\n".join([*keywords, *parts, f"PERMX\n{body}/\n"])


@pytest.mark.parametrize(
    ("keywords", "corner", "scale", "unit"),
    [
        (["GRIDUNIT\n'FEET' /"], (0, 0), 1, "ft"),
        (["MAPAXES\n500 900 500 800 600 800 /", "GRIDUNIT\nMETRES MAP /"], (0, 0), 1, "m"),
        (["MAPAXES\n500 900 500 800 600 800 /", "GRIDUNIT\nFEET /"], (500, 800), 0.3048, "m"),
        (["MAPUNITS\nFEET /", "MAPAXES\n5 9 5 8 6 8 /", "GRIDUNIT\nFEET /"], (5, 8), 1, "ft"),
    ],
)
def test_grdecl_units_hold_both_ways(file, tmp_path, keywords, corner, scale, unit):
    place = (*corner, -1018 * scale), tuple(scale * np.array([25, 10, 2]))
    grid = assert_reads(file(deck(VOLUME, *keywords), "a.grdecl"), VOLUME, *place)
    geomm.write_grid(tmp_path / "b.grdecl", grid)
    assert grid.unit == assert_reads(tmp_path / "b.grdecl", VOLUME, *place).unit == unit


def test_grdecl_of_block_sizes_includes_and_geometry_alone(file):
    file(f"PORO\n{rows(VOLUME[::-1].reshape(-1, 17))}/\n", "poro values.inc")
    sizes = "DIMENS\n17 12 9 /\nDX\n1836*25 /\nDYV\n12*10 /\nDZ\n204*2 /\nTOPS\n204*1000 /\n"
    path = file(sizes + "PINCH\n0.1 /\nINCLUDE\n 'poro values.inc' /\n", "a.grdecl")
    grid = assert_reads(path, VOLUME, (0, 0, -1018), (25, 10, 2))
    assert "PINCH has no value for each cell, and is not used" in grid.notes
    assert_reads(file(sizes, "b.grdecl"), np.ones(VOLUME.shape), grid.origin, grid.spacing)
    for text, message in (
        ("INCLUDE\n'c.grdecl' /", "includes itself"),
        ("MULTIREG\nPORO 2 1 /\n/", "MULTIREG on PORO"),
    ):
        with pytest.raises(GeommError, match=message):
            geomm.read_grid(file(f"{sizes}{text}\n", "c.grdecl"))
    with pytest.warns(UserWarning, match="not level and even.*up to 4 off"):
        geomm.read_grid(file(sizes.replace("204*1000", "102*1000 102*1008"), "d.grdecl"))


def test_a_geotiffs_scale_its_world_file_and_a_later_crop(tmp_path, file, monkeypatch):
    rasterio = pytest.importorskip("rasterio")
    geomm.write_grid(
        tmp_path / "a.tif", geomm.Grid(VOLUME, ("k",), (*CORNER, -9), (*CELL, 1), crs="EPSG:32632")
    )
    with rasterio.open(tmp_path / "a.tif") as whole:
        window = rasterio.windows.Window(2, 1, 10, 8)
        profile = whole.profile | {
            "width": 10,
            "height": 8,
            "transform": whole.window_transform(window),
        }
        with rasterio.open(tmp_path / "b.tif", "w", **profile) as part:
            part.write(whole.read(window=window))
            part.update_tags(**whole.tags())
            part.scales, part.offsets = [0.5] * 9, [3] * 9
    origin = (CORNER[0] + 50, CORNER[1] + 30, -9)
    assert_reads(tmp_path / "b.tif", 3 + VOLUME[:, 3:11, 2:12] / 2, origin, (*CELL, 1))
    for picture, world in (("c.png", "c.pgw"), ("d.tif", "d.tfw")):
        Image.fromarray(MAP[::-1].astype("u1")).save(tmp_path / picture)
        file(f"25\n0\n0\n-10\n{CORNER[0] + 12.5}\n{CORNER[1] + 115}\n", world)
        assert_reads(tmp_path / picture, MAP, CORNER, CELL)


@pytest.mark.parametrize("kind", ["surfer", "zmap"])
def test_surfer_and_zmap_nodes_are_the_centres_of_cells(file, kind):
    pytest.importorskip("rasterio")
    if kind == "surfer":
        text = f"DSAA\n17 12\n112.5 512.5\n205 315\n1 5\n{rows(MAP)}"
    else:
        body = "".join(
            "".join(f"{v:10.1f}" for v in four) + "\n" for four in MAP[::-1].T.reshape(-1, 4)
        )
        text = "! top\n@a, GRID, 4\n10, 1e30, , 1, 1\n12, 17, 112.5, 512.5, 205, 315\n"
        text += f"0, 0, 0\n@\n{body}"
    assert_reads(file(text, "a.grd"), MAP, (100, 200), CELL)


def test_netcdf_with_bounds_and_a_turned_origin(tmp_path):
    xarray = pytest.importorskip("xarray")
    x, y = 100 + 25 * (np.arange(17) + 0.5), 10 * (np.arange(12) + 0.5)
    turned = {"xorigin": 1000.0, "yorigin": 2000.0, "angrot": 90.0}
    data = xarray.Dataset({"k": (("y", "x"), MAP)}, {"x": x, "y": y}, turned)
    data["x_bnds"], data.x.attrs["bounds"] = (("x", "nv"), x[:, None] + [-12.5, 12.5]), "x_bnds"
    data.to_netcdf(tmp_path / "a.nc")
    assert assert_reads(tmp_path / "a.nc", MAP, (1000, 2100), CELL).angle == 90


@pytest.mark.parametrize("style", ["pandas", "no index", "no header", "R", "R table", "pivot"])
def test_labels_round_a_matrix_are_no_geology(file, style):
    numbered, names = np.column_stack([np.arange(12), MAP]), [f'"V{i}"' for i in range(17)]
    text = {
        "pandas": "," + rows([np.arange(17), *numbered], ","),
        "no index": rows([np.arange(17), *MAP], ","),
        "no header": rows(numbered, ","),
        "R": ",".join(['""', *names]) + "\n" + rows(numbered + np.eye(18)[0], ","),
        "R table": " ".join(names) + "\n" + rows(numbered + np.eye(18)[0]),
        "pivot": "y," + rows([25 * np.arange(17) + 12.5, *(numbered * [10, *[1] * 17])[::-1]], ","),
    }[style]
    place = [(0, -5), CELL] * (style == "pivot")
    assert any("first" in note for note in assert_reads(file(text, "a.csv"), MAP, *place).notes)
    assert_reads(file(rows(ramp := np.indices((6, 7)).sum(axis=0), ","), "b.csv"), ramp)


def test_rectilinear_vtk(file):
    pytest.importorskip("vtkmodules")
    text = (
        "# vtk DataFile Version 3.0\nti\nASCII\nDATASET RECTILINEAR_GRID\nDIMENSIONS 3 3 1\n"
        "X_COORDINATES 3 float\n5 7 {}\nY_COORDINATES 3 float\n0 1 2\nZ_COORDINATES 1 float\n0\n"
        "CELL_DATA 4\nSCALARS k int\nLOOKUP_TABLE default\n1 2 3 4\n"
    )
    assert_reads(file(text.format(9), "a.vtk"), [[1, 2], [3, 4]], (5, 0), (2, 1))
    with pytest.raises(GeommError, match="X coordinates do not rise in equal steps"):
        geomm.read_grid(file(text.format(11), "a.vtk"))


def test_vtk_point_data(file):
    pytest.importorskip("vtkmodules")
    head = (
        "# vtk DataFile Version 3.0\nti\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 17 12 9\n"
        "ORIGIN 1 1 1\nSPACING 2 2 2\nPOINT_DATA 1836\nSCALARS facies int\nLOOKUP_TABLE default\n"
    )
    assert_reads(file(head + rows(VOLUME.reshape(-1, 17)), "a.vtk"), VOLUME, (0, 0, 0), (2, 2, 2))


def test_raw_bytes(file):
    assert_reads(file(VOLUME.astype("u1").tobytes(), "a.raw"), VOLUME, size="17x12x9")
    path = file(VOLUME.astype(">f4").tobytes(), "a.bin")
    assert_reads(path, VOLUME, size="17x12x9", dtype=">f4")
    with pytest.raises(GeommError, match="4 bytes for each.*`dtype`"):
        geomm.read_grid(path, size="17x12x9")


def test_slices_in_a_folder_or_a_zip_go_by_number(tmp_path):
    (folder := tmp_path / "slices").mkdir()
    (folder / "Thumbs.db").write_bytes(b"\0")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for number, layer in enumerate(VOLUME, 5):
            tifffile.imwrite(name := folder / f"z{number}.tif", layer[::-1].astype("u1"))
            archive.write(name, f"../scan/{name.name}")
    assert_reads(folder, VOLUME)
    assert_reads(tmp_path / "a.zip", VOLUME)
    assert not (tmp_path.parent / "scan").exists()


def _packed_zeros(suffix):
    packed = io.BytesIO()
    if suffix == "gz":
        return gzip.compress(bytes(2**21))
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.txt", bytes(2**21))
    return packed.getvalue()


@pytest.mark.parametrize("suffix", ["zip", "gz", "xlsx"])
def test_an_archive_that_unpacks_to_far_more_is_refused(file, monkeypatch, suffix):
    if suffix == "xlsx":
        pytest.importorskip("openpyxl")
    monkeypatch.setattr("geomm.io.archives._ALWAYS_ALLOWED", 2**10)
    with pytest.raises(GeommError, match="unpacks to more than"):
        geomm.read_grid(file(_packed_zeros(suffix), f"a.{suffix}"))


@pytest.mark.parametrize("suffix", ["asc", "grdecl", "npz", "tif", "h5", "nc", "vti", "csv"])
def test_a_small_file_that_declares_a_huge_grid_is_refused(tmp_path, suffix):
    path, n = tmp_path / f"a.{suffix}", 200_000
    if suffix == "npz":
        with zipfile.ZipFile(path, "w") as archive, archive.open("a.npy", "w") as member:
            header = {"descr": "<f8", "fortran_order": False, "shape": (n, n)}
            np.lib.format.write_array_header_1_0(member, header)
    elif suffix == "tif":
        tifffile.imwrite(path, MAP, metadata=None)
        with tifffile.TiffFile(path, mode="r+") as tiff:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                tiff.pages[0].tags[tag].overwrite(n)
    elif suffix == "h5":
        with pytest.importorskip("h5py").File(path, "w") as out:
            out.create_dataset("a", (n, n), "f8", chunks=True)
    elif suffix == "nc":
        with pytest.importorskip("netCDF4").Dataset(path, "w") as out:
            out.createVariable("a", "f8", [out.createDimension(d, n) for d in "yx"], zlib=True)
    else:
        texts = {
            "asc": f"ncols {n}\nnrows {n}\ncellsize 1\n1\n",
            "grdecl": f"DIMENS\n{n} {n} 1 /\nPORO\n{n * n}*1 /\n",
            "vti": f'<VTKFile><ImageData WholeExtent="0 {n} 0 {n} 0 1">',
            "csv": f"i,j,value\n0,0,1\n1,1,1\n2,2,1\n{n},{n},1\n",
        }
        path.write_text(texts[suffix])
    with pytest.raises(GeommError, match="it declares|no regular lattice|needs vtk"):
        geomm.read_grid(path)


def test_a_missing_library_is_named_with_its_extra(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(GeommError, match=r'needs h5py.*pip install "\.\[hdf5\]"'):
        geomm.read_grid(file(b"", "a.h5"))


def test_the_public_section_and_gap(data):
    assert geomm.load_exemplar(data / "herten.txt").values.shape == (140, 320)
    assert geomm.load_exemplar(data / "splays_gap.txt").variables[0].codes == (0, 1, 2)
