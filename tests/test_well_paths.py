"""Each sample of a well lands at its own x, y and z, and no row is lost on the way."""

import warnings

import numpy as np
import pytest
from support import blobs, smooth_field
from test_wells import FACIES, located

import geomm
from experiments import inspect
from geomm import GeommError, Grid, Points

FOOT = 0.3048
pytestmark = pytest.mark.filterwarnings("ignore:The logs are finer", "error:Among the wells")


def table(points):
    """Rows of x, y, z, thickness and the last value."""
    thickness = np.zeros(len(points.values)) if points.thickness is None else points.thickness
    values = points.values.reshape(len(thickness), -1)[:, -1]
    return np.column_stack([points.coordinates, thickness, values])


def las(head, curves, body, version="VERS. 2.0"):
    parts = {"Version": f"{version};WRAP. NO", "Well": f"NULL. -999.25;{head}", "Curve": curves}
    lines = (f"~{k}\n" + "".join(f"{i} :\n" for i in v.split(";")) for k, v in parts.items())
    return "".join(lines) + f"~ASCII\n{body}\n"


@pytest.mark.parametrize(
    ("text", "heights"),
    [
        ("x,y,KB,TVD,f\n5,8,40,98,1\n6,9,40,117,0", [(-58, 0), (-77, 0)]),
        ("well,x,y,z,depth,f\nA,5,8,40,98,1\nA,6,9,40,117,0", [(-58, 0), (-77, 0)]),
        ("x,y,z,depth,f\n5,8,-58,98,1\n6,9,-77,117,0", [(-58, 0), (-77, 0)]),
        ("x,y,Ground level,depth,f\n5,8,40,12,1\n6,9,46,30,0", [(28, 0), (16, 0)]),
        (
            "x,y,KB,MD,TVD,TVDSS,f\n5,8,40,150,140,100,1\n6,9,40,170,150,110,0",
            [(-100, 0), (-110, 0)],
        ),
        ("x,y,MD,TVDSS,f\n5,8,10,-300,1\n5,8,20,-290,0", [(300, 0), (290, 0)]),
        (
            "x,y,KB (m),Depth (ft),f\n5,8,40,100,1\n5,8,40,200,0",
            [(40 - 100 * FOOT, 0), (40 - 200 * FOOT, 0)],
        ),
        (
            "x,y,KB,Depth,f\nm,m,ft,ft,-\n5,8,40,100,1\n5,8,40,200,0",
            [(-60 * FOOT, 0), (-160 * FOOT, 0)],
        ),
        ("x,y,KB,Depth_ft,f\n5,8,40,100,1\n5,8,40,200,0", [(-60, 0), (-160, 0)]),
        ("x,y,depth,thickness,f\n5,8,10,2,1\n5,8,12,5,0", [(-10, 2), (-12, 5)]),
        ("x,y,depth,thickness,f\n5,8,2,2,1\n5,8,7,5,0", [(0, 2), (-2, 5)]),
        ("x,y,z,TD,top,f\n5,8,3,20,10,1\n5,8,3,20,12,0", [(-7, 2), (-9, 8)]),
        ("x,y,base,f\n5,8,10,1\n5,8,12,0", [(0, 10), (-10, 2)]),
        (
            "x,y,kb,top md,base md,top tvdss,base tvdss,f\n5,8,9,20,30,8,16,1\n5,8,9,30,34,16,19,0",
            [(-8, 8), (-16, 3)],
        ),
        ("x,y,z,top,base,f\n5,8,50,40,30,1\n5,8,50,30,25,0", [(40, 10), (30, 5)]),
        ("# x y depth facies\n5 8 10 1\n5 8 12 0", [(-10, 0), (-12, 0)]),
        (
            las("X.M 5;Y.M 8;EKB.M 40", "DEPT.F;F.", "100 1\n200 0"),
            [(40 - 100 * FOOT, 0), (40 - 200 * FOOT, 0)],
        ),
        (las("X.M 5;Y.M 8;EREF.M -999.25", "DEPT.M;F.", "10 1\n12 0"), [(-10, 0), (-12, 0)]),
        (las("X.M 5;Y.M 8;EKB.M 9;EGL.M 7;LMF. GL", "DEPT.M;F.", "10 1\n12 0"), [(-3, 0), (-5, 0)]),
        (
            las("X.M 5;Y.M 8", "DEPT.M;GR.;F.", "10,,1\n12,3.5,0", "VERS. 3.0;DLM. COMMA"),
            [(-10, 0), (-12, 0)],
        ),
        (
            "1.0\nOil\nA 1 5 8 30\n2\nMD UNK lin\nF DISC 0 a 1 b\n5 8 -4 26 1\n6 8 9 40 0",
            [(4, 0), (-9, 0)],
        ),
    ],
)
def test_heights(file, text, heights):
    if text[0] == "~":
        pytest.importorskip("lasio")
    found = table(geomm.read_points(file(text, "a.txt")))
    np.testing.assert_allclose(found[:, 2:], np.column_stack([heights, [1, 0]]), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "heights", "doubt"),
    [
        ("x,y,KB,TVDSS,f\n5,8,40,-100,1\n5,8,40,-110,0", [-100, -110], "taken as elevations"),
        ("x,y,elevation,depth,f\n5,8,40,12,1\n7,9,46,30,0", [28, 16], "top of each well"),
    ],
)
def test_a_guess_at_a_height_is_said_aloud(file, text, heights, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert geomm.read_points(file(text, "a.csv")).coordinates[:, 2].tolist() == heights


@pytest.mark.parametrize("seed", range(4))
def test_a_survey_of_an_arc_puts_each_sample_on_the_circle(file, seed):
    rng = np.random.default_rng(seed)
    radius, azimuth, depths = rng.uniform(200, 500), rng.uniform(0, 360), rng.uniform(0, 400, 20)
    stations = "".join(
        f"a_1,{md},{np.degrees(max(md - 50, 0) / radius)},{azimuth}\n" for md in (50, 140, 300)
    )
    files = [
        file("Well,Easting,Northing,KB,TD\nA-1,1000,2000,30,400\nB-1,0,0,0,9\n", "heads.csv"),
        file(f"well,MD,INC,AZI\n{stations}", "survey.csv"),
        file("well,md,facies\n" + "".join(f"A 1,{md},1\n" for md in depths), "log.csv"),
    ]
    turn, straight = (depths.clip(50, 300) - 50) / radius, (depths - 300).clip(0)
    plan = (radius * (1 - np.cos(turn)) + straight * np.sin(turn)) * np.exp(
        1j * np.radians(azimuth)
    )
    down = depths.clip(max=50) + radius * np.sin(turn) + straight * np.cos(turn)
    for source in (files, files[0].parent):
        found = geomm.read_points(source)
        expected = np.column_stack([1000 + plan.imag, 2000 + plan.real, 30 - down])
        np.testing.assert_allclose(found.coordinates, expected, rtol=0, atol=1e-5)
    assert "1 well(s) have no log: b 1" in found.notes


@pytest.mark.parametrize("dip", [-45, 45])
def test_intervals_of_a_slanting_hole_fill_the_cells_along_it(file, dip):
    collars = file(
        f"hole,x,y,z,depth,azimuth,dip\nA,5,1,40,60,90,{dip}\nB,35,1,40,9,0,-90\n", "c.csv"
    )
    text = f"hole,from,to,lith\nA,0,{20 * 2**0.5},sand\nA,{20 * 2**0.5},48,clay\nB,0,9,clay\n"
    points = geomm.read_points([collars, file(text, "l.csv")], legend={"sand": 2, "clay": 1})
    found = located(points, (4, 1, 4), spacing=10)
    sand, clay = [(3, 0), (3, 1), (2, 1), (2, 2)], [(1, 2), (1, 3), (0, 3), (3, 3)]
    assert found == {(k, 0, i): 1 + ((k, i) in sand) for k, i in sand + clay}
    assert "lith: 1 clay, 2 sand" in points.describe()


def test_a_workbook_a_path_of_points_and_las_files_join_by_name(file, tmp_path):
    book, _ = pytest.importorskip("openpyxl").Workbook(), pytest.importorskip("lasio")
    book.active.append(["About this field"])
    for sheet in (
        [["Hole", "X", "Y", "RL"], ["A", 5, 8, 40]],
        [["Hole", "From", "To", "Rock"], ["A", 1, 3, 2]],
    ):
        list(map(book.create_sheet().append, sheet))
    book.save(tmp_path / "a.xlsx")
    assert table(geomm.read_points(tmp_path / "a.xlsx")).tolist() == [[5, 8, 39, 2, 2]]
    log = file(las("WELL. 7/1-A", "DEPT.M;F.", "15 1"), "a.las")
    path = file("well,md,x,y,tvd\n7_1-A,0,5,8,0\n7_1-A,10,5,8,10\n7_1-A,20,11,8,18\n", "path.csv")
    heads = file("name,x,y,kb\n7/1-A,5,8,30\nB,0,0,0\n", "heads.csv")
    assert table(geomm.read_points([heads, path, log])).tolist() == [[8, 8, 16, 0, 1]]
    with pytest.raises(GeommError, match="the well 7/1-A has no x and y"):
        geomm.read_points([file("name,x,y\nB,0,0\n", "other.csv"), log])


@pytest.mark.parametrize(
    "text",
    [
        "operator,x,y,facies\nOther,500,800,1\nTotal,650,720,0",
        "well,x,y,facies,recovery\nA,500,800,1,Good\nB,650,720,0,Average",
        "well,x,y,facies\nA1,500,800,1\n#A2,650,720,0",
        "well,x,y,facies\nState 16 1,500,800,1\nState 16 2,650,720,0",
        "well\tx\ty\tfacies\nState 16 1\t500\t800\t1\nState 16 2\t650\t720\t0",
        'x,y,facies,remark\n500,800,1,"fine;\n1,2,3"\n650,720,0,grey; silty',
        "easting,northing,lat,lon,facies\n500,800,46,8,1\n650,720,47,9,0",
        '"x" "y" "facies"\n"1" 500 800 1\n"2" 650 720 0',
    ],
)
def test_no_row_is_lost(file, text):
    with warnings.catch_warnings(action="ignore"):
        points = geomm.read_points(file(text, "a.csv"))
    assert np.column_stack([points.coordinates, points.values]).tolist() == [
        [500, 800, 1],
        [650, 720, 0],
    ]


def test_whatever_is_left_out_is_reported_and_columns_are_picked_by_name(file):
    text = "Field A\nid,x,y,X2,rock,zone\n1,1,2,5,1,7\n# moved\n2,3,4,6,,8\n3,5,6,7,0,9\n"
    text += "Mean,3,4,6,,\n"
    points = geomm.read_points(file(text, "a.csv"), columns=["zone=", "x=", "X2=x"])
    assert points.coordinates[:, 0].tolist() == [5, 6, 7] and points.names == ("rock",)
    for words in ("line 2 are a title", "line 4 is a comment", "skipped: line 5", "line 7 (Mean)"):
        assert words in points.describe()
    assert all(f"the column {name} is not used" in points.notes for name in ("id", "x", "zone"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,depth (ms),f\n1,2,3,1", r"depth \(ms\) is in time"),
        ("x,y,depth,dip,f\n1,2,3,-60,1", "needs an azimuth"),
        ("x,y,depth,f\n1,2,3,1\n1,2,,0", "line 3 has a value, but no whole place"),
        ("x,easting,y,f\n1,2,3,1", "Drop one, as in columns=easting="),
    ],
)
def test_what_cannot_be_applied_is_refused_by_name(file, text, message):
    with pytest.raises(GeommError, match=message):
        geomm.read_points(file(text, "a.csv"))


def test_rms_wells_go_by_the_names_of_their_facies(file, tmp_path):
    for n, codes in ((1, "0 shale 1 coarse sand"), (2, "0 coarse sand 1 shale")):
        file(f"1.0\nOil\nNorth {n} {n}00 800\n1\nFacies DISC {codes}\n{n}00 800 10 1\n", f"{n}.w")
    with pytest.raises(GeommError, match="different codes in Facies. Give a `legend`"):
        geomm.read_points(tmp_path)
    points = geomm.read_points(tmp_path, legend={"Coarse sand": 5, "shale": 2})
    assert (points.wells, points.values.tolist()) == (("North 1", "North 2"), [5, 2])


@pytest.mark.parametrize(
    "text", ["x,y,depth_ft,f\n5,5,50,1", "x (ft),y (ft),depth (m),f\n30,5,15,1"]
)
def test_wells_in_feet_meet_a_grid_in_metres(file, text):
    like = Grid(np.ones((4, 1, 1)), origin=(0, 0, -40), spacing=10, unit="m")
    assert located(file(text, "a.csv"), (4, 1, 1), FACIES, like=like) == {(2, 0, 0): 1}


def test_a_log_without_a_tvd_has_to_start_vertically(file):
    text = "well,x,y,md,f\nA,5,8,10,1\nA,5,8,11,1\nA,8,8,16,0"
    assert geomm.read_points(file(text, "a.csv")).coordinates[:, 2].tolist() == [-10, -11, -15]
    with pytest.raises(GeommError, match="inclined where its log starts"):
        geomm.read_points(file(text.replace("A,5,8,11,1\n", ""), "a.csv"))


def test_a_positive_skewed_variable_stays_positive():
    variables = geomm.load_exemplar(10 ** (0.5 + smooth_field((30, 30)))).variables
    assert located(Points([[1, 1]], [1e-4]), (3, 3), variables) == {(1, 1): 1e-4}
    for value in (-2.3, 0):
        with pytest.raises(GeommError, match="outside the exemplar's range"):
            located(Points([[1, 1]], [value]), (3, 3), variables)


def test_inspect_sets_the_wells_heights_beside_the_grids(file, tmp_path, capsys):
    both = np.stack([smooth_field((9, 12, 14)), blobs((9, 12, 14), (0, 1))], axis=-1)
    geomm.write_grid(tmp_path / "ti.gslib", Grid(both, ("trend", "code")))
    heads = file("well,x,y,kb\nA,3,4,20\nB,9,9,21\n", "heads.csv")
    logs = file("well,from,to,facies\nA,12,15,sand\nB,13,19,shale\n", "logs.csv")
    flags = [
        f"{tmp_path}/ti.gslib",
        f"{heads},{logs}",
        "--legend=sand=1,shale=0",
        f"--out={tmp_path}",
    ]
    assert inspect.main(flags) == 0
    said = capsys.readouterr().out
    assert "z of the log: 2 to 8. z of the grid: 0 to 9." in said and "in 9 cell(s)" in said
    assert "facies: 0 shale, 1 sand" in said
