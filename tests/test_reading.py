"""Grid and point files in every dialect, clean and messy."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import geomm
from geomm import GeommError
from geomm.io.grids import read_ensemble

CUBE = np.arange(24).reshape(2, 3, 4)
BODY = "\n".join(map(str, range(24))) + "\n"
CLEAN = "4 3 2\n1\nporosité\n" + BODY
GEONE = (
    "# GRID\n# NX 4\n# NY 3\n# NZ 2\n# SX 2\n# SY 3\n# SZ 4\n"
    "# OX 5\n# OY 6\n# OZ 7\n# SORTING {}\ncode\n"
)


@pytest.mark.parametrize(
    ("text", "placed"),
    [
        (CLEAN, False),
        ("4 3 2\n1\ncode\n" + BODY.replace("\n", " "), False),
        ("my grid (4x3x2)\n1\ncode\n" + BODY, False),
        ("a title\n1 4 3 2\ncode\n" + BODY, False),
        ("4 3 2 2 3 4 5 6 7\n1\ncode\n" + BODY, True),
        ("comment\ngrid\n4 3 2\n5 6 7\n2 3 4\n1\ncode\n" + BODY, True),
        (GEONE.format("+X+Y+Z") + BODY, True),
        (
            GEONE.format("+Z-X+Y")
            + "\n".join(map(str, CUBE[:, :, ::-1].transpose(1, 2, 0).ravel())),
            True,
        ),
    ],
)
def test_dialects(file, text, placed):
    grid = geomm.read_grid(file(text))
    np.testing.assert_array_equal(grid.values, CUBE)
    assert grid.values[1, 2, 1] == 21
    assert (grid.origin, grid.spacing) == (
        ((5, 6, 7), (2, 3, 4)) if placed else ((0, 0, 0), (1, 1, 1))
    )


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \t\n", "\n\n", ";;\n", ",,\n")),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace("\n21\n", "\n2.1D+01\n"),
        CLEAN.replace(BODY, BODY.replace("\n", ",0\n")),
        CLEAN.replace(BODY, BODY.replace("\n", ",")),
    ],
)
def test_mess_gives_the_clean_result(file, content):
    grid = geomm.read_grid(file(content, "GRID.SGEMS"))
    np.testing.assert_array_equal(grid.values, CUBE)
    assert grid.names == ("porosité",)


def test_classic_gslib_needs_its_size(file):
    path = file("Clustered data\n1\ncode\n" + BODY)
    with pytest.raises(GeommError, match="no grid dimensions"):
        geomm.read_grid(path)
    np.testing.assert_array_equal(geomm.read_grid(path, size="4x3x2").values, CUBE)


@pytest.mark.parametrize("code", ["-997799", "-9966699", "-9999", "1e21", "-1.0e30", "nan", "NA"])
def test_no_data_codes(file, code):
    values = geomm.read_grid(file(CLEAN.replace("\n21\n", f"\n{code}\n"))).values
    assert np.argwhere(np.isnan(values)).tolist() == [[1, 2, 1]]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (CLEAN + "1\n", "a.gslib", "expected 24 values .* found 25"),
        (CLEAN[:-3], "a.gslib", "expected 24 values .* found 23"),
        (CLEAN + BODY, "a.gslib", "expected 24 values .* found 48"),
        (CLEAN.replace("\n21\n", "\nsand\n"), "a.gslib", "line 25 holds 'sand'"),
        (CLEAN.replace("\n21\n", "\n1,234\n"), "a.gslib", "decimals or thousands"),
        ("100000 100000 1000\n1\nv\n1\n", "a.gslib", "the limit is"),
        ("0 3 2\n1\nv\n", "a.gslib", "no cells"),
        ("4 3 2\n", "a.gslib", "inside its header"),
        ("", "a.gslib", "empty"),
        (bytes(range(256)), "a.gslib", "binary"),
        ("1,2\n3\n4,5\n", "a.csv", "expected 2 values on line 2"),
        ("1,2\n#DIV/0!,3\n4,5\n", "a.csv", "line 2 holds '#DIV/0!'"),
        ("x,y,value\n1,2,3\n", "a.csv", "points and not a grid"),
        ("junk", "a.npy", "no whole .npy"),
        ("junk", "a.png", "no picture"),
        ("junk", "a.tif", "no picture"),
        ("junk", "a.xlsx", "no Excel workbook"),
        ("junk", "a.pkl", "does not read"),
    ],
)
def test_bad_files_name_the_cause(file, content, name, message):
    with pytest.raises(GeommError, match=f"{name}.*{message}"):
        geomm.read_grid(file(content, name))


def test_a_pickle_is_never_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}]], object))
    with pytest.raises(GeommError, match="no whole .npy array of numbers"):
        geomm.read_grid(tmp_path / "a.npy")


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1,2\n3,,5\n",
        "0,5;1;2\r\n3;;5\r\n;;\r\n",
        "sep=;\nMy map\na;b;c\n0,5;1;2\n3;nan;5",
        '"0,5",1,2,\n3,NA,5,\n',
        "0,5 1 2\n3 nan 5,0\n",
        ",0,1,2\n0,0.5,1,2\n1,3,,5\n",
    ],
)
def test_csv_matrix(file, text):
    np.testing.assert_array_equal(
        geomm.read_grid(file(text, "a.CSV")).values, [[0.5, 1, 2], [3, np.nan, 5]]
    )


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA"])
def test_a_picture_gives_the_same_facies_in_every_mode_with_north_up(tmp_path, rng, mode, suffix):
    index = rng.integers(3, size=(9, 11)).astype("u1")
    palette = Image.fromarray(index)
    palette.putpalette([200, 30, 30, 20, 40, 160, 250, 250, 0])
    palette.save(tmp_path / f"palette{suffix}")
    palette.convert(mode).save(tmp_path / f"other{suffix}")
    for name in ("palette", "other"):
        grid = geomm.read_grid(tmp_path / f"{name}{suffix}")
        np.testing.assert_array_equal(grid.values[::-1], palette.convert("L"))
    geomm.write_grid(tmp_path / "again.png", grid)
    np.testing.assert_array_equal(geomm.read_grid(tmp_path / "again.png").values, grid.values)
    if (mode, suffix) != ("L", ".tif"):  # A grey TIFF holds values, and has no colours to keep.
        with Image.open(tmp_path / "again.png") as again:
            np.testing.assert_array_equal(again.convert(mode), palette.convert(mode))


def test_tiff_stacks_and_named_axes(tmp_path, rng):
    volume = rng.normal(size=(5, 11, 13)).astype("f4")
    tifffile.imwrite(tmp_path / "stack.tif", volume)
    for layer in volume:
        tifffile.imwrite(tmp_path / "pages.tif", layer, append=True)
    for name in ("stack.tif", "pages.tif"):
        np.testing.assert_array_equal(geomm.read_grid(tmp_path / name).values, volume[:, ::-1])
    np.save(tmp_path / "xyz.npy", volume.T)
    np.testing.assert_array_equal(geomm.read_grid(tmp_path / "xyz.npy", axes="xyz").values, volume)
    with pytest.raises(GeommError, match="layers or variables"):
        geomm.load_exemplar(tmp_path / "xyz.npy")


def test_ensembles_as_columns_stacked_or_a_folder(file, tmp_path):
    both, like = np.stack([CUBE, CUBE + 24]), geomm.Grid(CUBE)
    columns = "4 3 2\n2\na\nb\n" + "".join(f"{i} {i + 24}\n" for i in range(24))
    stacked = "sim (4x3x2)\n1\na\n" + "\n".join(map(str, range(48)))
    for i, grid in enumerate(both):
        geomm.write_grid(tmp_path / "each" / f"{i}.gslib", grid)
    for path in (file(columns, "c.gslib"), file(stacked, "s.gslib"), tmp_path / "each"):
        np.testing.assert_array_equal(read_ensemble(path, like), both)
    np.testing.assert_array_equal(
        geomm.read_grid(tmp_path / "s.gslib").values, np.moveaxis(both, 0, -1)
    )


@pytest.mark.parametrize(
    "text",
    [
        "wells\n4\nX\nY\nZ\nfacies\n500000.25 6700000.75 0 1\n500010 6700020 0 3\n",
        "2\r\n4\r\nX\r\nY\r\nZ\r\ncode\r\n500000.25 6700000.75 0 1 \r\n500010 6700020 0 3 \r\n",
        "# POINT SET\nX Y code\n500000.25 6700000.75 1\n500010 6700020 3\n",
        "\ufeffWell;Facies;Y (m);x\n#1;1;6700000,75;500000,25\n;;;\n7;3;6700020;500010\n",
        'Wells of 2024\nname,x,y,value\n"A, north",500000.25,6700000.75,1\nB,500010,6700020,3',
    ],
)
def test_point_dialects_keep_utm_precision(file, text):
    points = geomm.read_points(file(text, "wells.dat"))
    assert points.coordinates[:, :2].tolist() == [[500000.25, 6700000.75], [500010, 6700020]]
    assert points.values.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3,4,5\n", "one column named x.*`columns`"),
        ("x,value\n1,2\n", "one column named y"),
        ("x,y,value\n", "no points"),
        ("x,y,value\n1,2,0\n1,2\n", "expected 3 values on line 3"),
        ("x,y,value\n1,2,0\n,2,1\n", "line 3 has a value, but no whole place"),
        ("x,y,value\n1,2,0\n1,2,sand\n", "line 3 has 'sand'"),
        ("3\n3\nx\ny\nv\n1 2 3\n", "expected 3 points"),
    ],
)
def test_bad_points_name_the_cause(file, text, message):
    with pytest.raises(GeommError, match=message):
        geomm.read_points(file(text, "wells.csv"))


@pytest.mark.parametrize(
    ("name", "shape", "percentages"),
    [
        ("ti_strebelle.sgems", (250, 250), (73.26, 26.74)),
        ("strebelle.tiff", (250, 250), (73.26, 26.74)),
        ("Strebelle.gslib", (250, 250), (72.33, 27.67)),
        ("dunes_3facies.SGEMS", (114, 114), (51.49, 23.11, 25.39)),
        ("concrete.gslib", (292, 292), (57.59, 6.65, 7.94, 27.83)),
        ("bangladesh_small.sgems", (200, 400), (56.68, 43.32)),
        ("TI1_3D.SGEMS", (30, 60, 50), (52.61, 47.39)),
        ("WestCoastAfrica.gslib", (116, 59, 78), (51.97, 12.00, 9.01, 27.02)),
        ("ti_stonewall.sgems", (200, 200), ()),
        ("child_rgb.sgems", (70, 70, 3), ()),
        ("ti_continuous_Zinn_40x50x5.SGEMS", (5, 50, 40), ()),
        ("zinn.tiff", (50, 40, 5), None),
        ("2TIs.SGEMS", (2, 100, 100, 2), None),
        ("C_WLTICAT.sgems", (400, 400), None),
        ("A_WLreferenceCAT.sgems", (300, 260), None),
    ],
)
def test_public_training_images(data, name, shape, percentages):
    grid = geomm.read_grid(data / name)
    assert grid.values.shape == shape
    if percentages is not None:
        assert geomm.load_exemplar(grid).variables[0].proportions == pytest.approx(
            np.divide(percentages, 100), abs=6e-5
        )


def test_walker_lake_samples(data):
    points = geomm.read_points(data / "B_WLCATsamples.sgems")
    x, y, _ = points.coordinates.astype(int).T
    assert (
        geomm.read_grid(data / "A_WLreferenceCAT.sgems").values[y, x] == points.values
    ).sum() == 85
