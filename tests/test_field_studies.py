"""Whole studies on a field, read back by xtgeo and run in OPM Flow and MODFLOW 6."""

import csv
import shutil
import subprocess

import fields
import numpy as np
import pytest
from fields import NX, NY, NZ, depth, log, own, xtgeo
from scipy import stats
from support import BRIEF, calibrate_briefly

import geomm
from experiments import cross_validate, gen, inspect, reek, sample
from geomm.matching.simulators import opm
from geomm.reek import deck, download

STUDY = """
like = "grid.roff"
hard_data = "wells.csv"
exemplar = "channels"
bodies = { width = 150, thickness = 4, proportions = [0.6, 0.4] }
samples = 5
format = ["roff", "grdecl"]
connected_to = "OP"
out = "run"
passes = 2
[zone.1]
proportions = [0.3, 0.7]
[rock]
PORO = { range = [200, 4] }
PERMX = {}
PERMY = { copy = "PERMX" }
PERMZ = { copy = "PERMX", factor = 0.1 }
"""
QUICK = [f"--{name}={value}" for name, value in BRIEF.items()]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, k = tmp_path_factory.mktemp("study"), np.arange(0.1, NZ, 0.2)
    fields.write_grid(folder, zones={"Upper": 2, "Lower": 4})
    sand = 1 * (k // 2 != 1)
    logs = {"facies": sand, "poro": 0.1 + 0.1 * sand + k / 100, "perm": 10 ** (1 + sand + k / 9)}
    wells = [log(name, i, 5.5, depth(i, k), **logs) for name, i in (("OP", 2.5), ("WI", 9.5))]
    fields.write_wells(folder / "wells.csv", *wells)
    (folder / "study.toml").write_text(STUDY)
    with pytest.MonkeyPatch.context() as patch:
        calibrate_briefly(patch)
        assert gen.main([f"--study={folder / 'study.toml'}", *QUICK]) == 0
    return folder


def read_back(study, file, name, form):
    grid = xtgeo.grid_from_file(study / "grid.roff")
    found = xtgeo.gridproperty_from_file(study / "run" / file, form, name=name, grid=grid)
    return np.ma.filled(np.ma.masked_where(grid.actnum_array == 0, found.values * 1.0), np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["roff", "grdecl"])
def test_files_come_back_in_the_users_cell_order(study, form):
    grids, name = (
        np.load(study / "run" / "realizations.npy"),
        "facies" if form == "roff" else "FACIES",
    )
    cells = own(*np.indices((NX, NY, NZ)))
    facies, poro = (
        read_back(study, f"{form}/realization_0003.{form}", n, form) for n in (name, "PORO")
    )
    np.testing.assert_array_equal(facies, grids[3][cells])
    np.testing.assert_array_equal(facies[[2, 9], 5], [[1, 1, 0, 0, 1, 1]] * 2)
    np.testing.assert_allclose(
        poro[2, 5], 0.105 + 0.1 * facies[2, 5] + np.arange(NZ) / 100, atol=1e-3
    )
    assert np.nanmean(facies[..., :2]) == pytest.approx(0.7, abs=0.01)
    chance = read_back(study, f"summary/probability_1.{form}", "PROB1", form)
    np.testing.assert_allclose(chance, grids.mean(axis=0)[cells], atol=1e-6)
    entropy = read_back(study, f"summary/entropy.{form}", "ENTROPY", form)
    np.testing.assert_allclose(entropy, stats.entropy([chance, 1 - chance], base=2), atol=1e-5)
    likeliest = read_back(study, f"summary/most_likely.{form}", "FACIES", form)
    np.testing.assert_array_equal(likeliest, chance.round())
    assert b"ZCORN" not in (study / "run" / form / f"realization_0000.{form}").read_bytes()


@pytest.mark.slow
def test_the_table_has_each_realizations_volumes(study):
    rows = list(csv.DictReader((study / "run" / "volumes.csv").read_text().splitlines()))
    bulk = xtgeo.grid_from_file(study / "grid.roff").get_bulk_volume().values.filled(np.nan)
    facies, poro = (
        read_back(study, "roff/realization_0002.roff", n, "roff") for n in ("facies", "PORO")
    )
    assert float(rows[2]["net_to_gross"]) == pytest.approx(
        np.nansum(bulk * facies) / np.nansum(bulk)
    )
    assert float(rows[2]["pore_volume"]) == pytest.approx(np.nansum(bulk * poro), rel=1e-5)
    ranked = sorted(rows, key=lambda row: float(row["connected_volume"]))
    assert [row["case"] for row in ranked] == ["P90", "", "P50", "", "P10"]
    assert 0 < float(rows[2]["connected_volume"]) <= float(rows[2]["net_pore_volume"])


@pytest.mark.slow
def test_the_other_commands_take_the_study_or_the_runs_grid(study, tmp_path, capsys):
    first, given = np.load(study / "run" / "realizations.npy"), f"--study={study / 'study.toml'}"
    assert sample.main([given, "--samples=2", f"--out={tmp_path / 'a'}"]) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "a" / "realizations.npy"), first[:2])
    files = [
        folder / "grdecl" / "realization_0001.grdecl" for folder in (tmp_path / "a", study / "run")
    ]
    assert files[0].read_bytes() == files[1].read_bytes()
    wells = f"--hard_data={study / 'wells.csv'}"
    assert (
        sample.main(
            [
                f"--run={study / 'run'}",
                wells,
                "--samples=1",
                "--passes=2",
                f"--out={tmp_path / 'b'}",
            ]
        )
        == 0
    )
    assert (tmp_path / "b/grdecl/realization_0000.grdecl").read_bytes() == (
        study / "run/grdecl/realization_0000.grdecl"
    ).read_bytes()
    assert cross_validate.main([given, "--samples=2", f"--out={tmp_path / 'c'}"]) == 0
    assert (
        inspect.main(
            [str(study / "wells.csv"), f"--like={study / 'grid.roff'}", f"--out={tmp_path}"]
        )
        == 0
    )
    assert "684 active" in capsys.readouterr().out
    with pytest.raises(geomm.GeommError, match="trained for a field"):
        geomm.sample(geomm.load_model(study / "run"), hard_data=study / "wells.csv")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("flow"), reason="OPM Flow is not installed")
def test_opm_flow_has_the_same_pore_volume(study, tmp_path, monkeypatch):
    field, wells = geomm.read_field(study / "grid.roff"), geomm.read_points(study / "wells.csv")
    monkeypatch.setitem(deck.SERIES, "FRPV", "")
    text = deck.prepare(tmp_path, field, wells, 1).replace("4e-5 /\nSOLUTION", "0 /\nSOLUTION")
    found = deck.simulate(tmp_path / "case", text, study / "run/grdecl/realization_0001.grdecl", 1)
    rows = list(csv.DictReader((study / "run" / "volumes.csv").read_text().splitlines()))
    assert found[0, 0] > 0 and found[0, 2] == pytest.approx(float(rows[1]["pore_volume"]), rel=2e-3)


def aquifer(folder, layers, unstructured=False):
    """Uneven rows and columns, turned, with a layer that pinches out."""
    flopy = pytest.importorskip("flopy")
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, exe_name="mf6", verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-9, inner_dvclose=1e-10, inner_maximum=500)
    model = flopy.mf6.ModflowGwf(simulation, modelname="aquifer")
    if unstructured:
        corners = [(0, 0, 0), (1, 0, 1), (2, 1, 0)]
        cells = {"vertices": corners, "cell2d": [(0, 0.3, 0.3, 3, 0, 1, 2)]}
        flopy.mf6.ModflowGwfdisv(model, nlay=1, ncpl=1, nvert=3, top=1, botm=0, **cells)
        return simulation.write_simulation(silent=True)
    top, domain = 50 + np.indices((9, 11))[1] / 2, np.ones((layers, 9, 11), int)
    botm = top - 3 * np.arange(1, layers + 1)[:, None, None]
    domain[:, 0, 4], domain[1:-1, 6:] = 0, -1
    botm[1:, 6:] += 3
    sizes = {
        "nlay": layers,
        "nrow": 9,
        "ncol": 11,
        "delr": 10 + np.arange(11),
        "delc": 20 - np.arange(9),
    }
    place = {"xorigin": 1000, "yorigin": 2000, "angrot": 30}
    flopy.mf6.ModflowGwfdis(model, top=top, botm=botm, idomain=domain, **sizes, **place)
    flopy.mf6.ModflowGwfnpf(model, k=1.0)
    flopy.mf6.ModflowGwfic(model, strt=60)
    heads = [((0, row, column), head) for row in range(9) for column, head in ((0, 61), (10, 60))]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=heads)
    flopy.mf6.ModflowGwfoc(model, head_filerecord="a.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("layers", [1, 3])
def test_modflow_reads_the_arrays(study, model, tmp_path, layers):
    theirs, run = aquifer(tmp_path / "model", layers), study / "run"
    geomm.save_model(alone := tmp_path / "alone", geomm.load_model(run) if layers > 1 else model)
    run = alone
    codes = geomm.load_model(run).spec.variables[0].codes
    x, y, z = theirs.modelgrid.xyzcellcenters
    cells = {(layers - 1, 7, 2): codes[1], (0, 1, 8): codes[0]}
    rows = [f"{x[c[1:]]},{y[c[1:]]},{z[c]},{code}" for c, code in cells.items()]
    (tmp_path / "wells.csv").write_text("\n".join(["x,y,z,facies", *rows]))
    flags = {
        "run": run,
        "like": tmp_path / "model",
        "hard_data": tmp_path / "wells.csv",
        "samples": 1,
    }
    flags |= {
        "format": "modflow",
        "properties": "K=0.1,20",
        "in_cells": True,
        "out": tmp_path / "out",
    }
    assert (
        sample.main([f"--{k}={v}" for k, v in flags.items()] + ["--passes=2"] * (layers > 1)) == 0
    )
    expected = np.load(tmp_path / "out" / "realizations.npy").reshape(layers, 9, 11)[::-1, ::-1]
    assert all(expected[cell] == code for cell, code in cells.items())
    if not shutil.which("mf6"):
        pytest.skip("MODFLOW 6 is not installed")

    def heads():
        subprocess.run(["mf6"], cwd=tmp_path / "model", check=True, capture_output=True)
        with pytest.importorskip("flopy").utils.HeadFile(tmp_path / "model" / "a.hds") as file:
            return file.get_data()[theirs.modelgrid.idomain > 0]

    even = heads()
    theirs.npf.k = np.where(expected == codes[1], 20, 0.1)
    theirs.simulation.write_simulation(silent=True)
    wanted, array = heads(), "../out/modflow/realization_0000/K.txt"
    (tmp_path / "model" / "aquifer.npf").write_text(
        f"BEGIN griddata\nicelltype\nCONSTANT 0\nk\nOPEN/CLOSE {array}\nEND griddata\n"
    )
    np.testing.assert_allclose(heads(), wanted, atol=1e-7)
    assert np.abs(wanted - even).max() > 0.01


def test_an_unstructured_model_is_refused(tmp_path):
    aquifer(tmp_path, 1, unstructured=True)
    with pytest.raises(geomm.GeommError, match="DISV grid is unstructured"):
        geomm.read_field(tmp_path)


@pytest.mark.slow
def test_horizons_give_a_grid_file_that_fits_the_properties(study, tmp_path):
    for number, level in enumerate((1500, 1504, 1516)):
        values = level + np.indices((13, 11))[0] / 2
        surface = xtgeo.RegularSurface(13, 11, 50, 40, 1000, 2000, rotation=20, values=values)
        surface.to_file(tmp_path / f"{number}.gri")
    flags = [f"--run={study / 'run'}", f"--like={tmp_path}", "--layers=2,6", "--size=12x10"]
    flags += ["--hard_data=none", "--connected_to=none", "--rock=none"]
    assert (
        sample.main(
            [*flags, "--samples=1", "--passes=2", "--format=roff", f"--out={tmp_path / '.out'}"]
        )
        == 0
    )
    grid = xtgeo.grid_from_file(tmp_path / ".out" / "grid.roff")
    found = xtgeo.gridproperty_from_file(
        tmp_path / ".out/roff/realization_0000.roff", name="facies", grid=grid
    )
    assert tuple(grid.dimensions) == (12, 10, 8) and list(map(len, grid.subgrids.values())) == [
        2,
        6,
    ]
    np.testing.assert_array_equal(
        found.values.T[::-1], np.load(tmp_path / ".out" / "realizations.npy")[0]
    )


@pytest.mark.slow
def test_the_tutorial_from_python_and_then_from_the_commands(data, tmp_path, brief_calibration):
    study = geomm.reek.fetch(tmp_path)
    pooch = pytest.importorskip("pooch")
    assert all(pooch.file_hash(tmp_path / "data" / n) == own for n, own in download.SHA256.items())
    results = study.replace(samples=2, passes=2, **BRIEF).generate()
    assert results.realizations.shape == (2, 14, 64, 40) and results.metrics["wells_honoured"] == 1
    more = [f"--run={tmp_path / 'ensemble'}", "--realization=1", f"--out={tmp_path / 'more'}"]
    assert reek.main([f"--out={tmp_path}"]) == sample.main(more) == 0
    np.testing.assert_array_equal(
        np.load(tmp_path / "more/realizations.npy")[0], results.realizations[1]
    )
    if not shutil.which("flow"):
        pytest.skip("OPM Flow is not installed")
    oil = geomm.reek.flood(tmp_path, ["P10"], years=1)["P10"][0, 0]
    case = tmp_path / "flow" / f"realization_{results.cases['P10']:04}"
    assert oil == opm.after_each(case, ["FOPR"], deck.DAYS, 1) > 100
