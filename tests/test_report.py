"""The report's checks and volumes against closed forms, and its page in a real browser."""

import csv
import shutil

import fields
import numpy as np
import pytest
from scipy import stats
from support import MIXED, STREAKS, STREAKS_MODEL, blobs

import geomm
from experiments import gen, sample
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.proportions import meet_proportions, proportion_bias
from geomm.conditioning.request import Request
from geomm.reporting import checks
from geomm.reporting.outcome import Outcome, asked_shares
from geomm.reporting.volumes import Volumes, above_contact

NORTH = np.indices((32, 32))[0] >= 16
HOSTILE = "</script><img src=x onerror=alert(1)>$a_$&amp;"


def checked(grids, exemplar, by_zone=None, **keywords):
    exemplar, request = geomm.load_exemplar(exemplar), Request(**keywords)
    target = request.target(grids.shape[1:], grids.shape[1:])
    conditions, zones = request.conditions(exemplar.variables, target), request.zones_on(target)
    asked = asked_shares(exemplar.variables, conditions, zones, None)
    outcome = Outcome(
        exemplar.variables, (), grids[..., None], conditions, exemplar, zones, by_zone, asked
    )
    return {check.topic: check for check in checks.checks_of(outcome)}


def like_the_exemplar(n=8):
    return np.stack([blobs((96, 96), seed=10 + 2 * i) for i in range(n)])


def test_other_rock_of_the_same_kind_passes_every_check():
    found = checked(like_the_exemplar(), blobs((200, 200)), spacing=25)
    assert [check.passed for check in found.values()] == [True] * 3


def test_a_zone_with_too_little_shale_fails_by_name(rng):
    grids, zones = like_the_exemplar(), 1 + (np.indices((96, 96))[0] >= 48)
    grids[:, 48:][rng.random((8, 48, 96)) < 0.7] = 3
    check = checked(grids, blobs((200, 200)), zones=zones)["Shares of the facies"]
    shale = f"{(grids[:, 48:] == -1).mean():.1%}"
    assert check.passed is False and check.table.failed == [2, 3]
    assert check.table.rows[2] == ["2", "-1", f"{(blobs((200, 200)) == -1).mean():.1%}", "", shale]
    assert "of zone 2" in str(check) and str(check).startswith("FAILED")


def test_a_few_wells_do_not_excuse_wrong_shares_and_soft_data_do(rng):
    grids = np.where(rng.random((8, 96, 96)) < 0.85, 3, -1)
    grids[:, 5, 5] = 3
    found = checked(grids, blobs((200, 200)), hard_data=geomm.Points([[5.5, 5.5]], [3]))
    assert found["Wells"].passed and found["Shares of the facies"].passed is False
    found = checked(grids, blobs((200, 200)), soft_data=np.full((96, 96), 0.85))
    assert found["Shares of the facies"].passed is None
    assert not checked(grids, blobs(), hard_data=geomm.Points([[5.5, 5.5]], [-1]))["Wells"].passed


def test_bodies_are_measured_in_metres_and_twice_the_size_fails():
    y, x = np.indices((120, 120))
    boxes = 1 * ((x % 12 < 5) & (y % 10 < 4))
    same = checked(np.roll(boxes, 3, (0, 1))[None], np.roll(boxes, 1, (0, 1)), spacing=(10, 25))
    assert same["Sizes of the bodies"].table.rows[1][2:] == ["50 by 100 m"] * 2
    assert same["Sizes of the bodies"].passed and same["Copying"].passed is False
    doubled = boxes.repeat(2, 0)[None, :120]
    assert checked(doubled, boxes, spacing=(10, 25))["Sizes of the bodies"].passed is False


def test_a_trend_asks_for_the_exemplars_shares_in_each_zone():
    model = geomm.load_model(STREAKS_MODEL)
    shape = model.spec.shape
    request = Request(zones=1 + (np.indices(shape)[0] >= shape[0] // 2))
    zones = request.zones_on(target := request.target(shape, shape))
    asked = asked_shares(model.spec.variables, Conditions(target), zones, model)
    np.testing.assert_allclose(asked.shares[:, 1], STREAKS.reshape(2, -1).mean(axis=1), atol=0.02)


@pytest.mark.parametrize("shares", [(0, 1), (1, 0), (0.5, 0, 0.5), (0, 0.3, 0.7)])
def test_a_facies_without_a_share_keeps_no_cell(rng, shares):
    logits = rng.normal(size=(500, len(shares) if len(shares) > 2 else 1)).astype(np.float32)
    biased = logits + proportion_bias(logits, shares)
    scores = biased if len(shares) > 2 else biased * (0, 1)
    assert (scores.max(axis=1) - scores[:, shares.index(0)]).min() > 0.1  # It is not even a tie.


def test_a_share_of_less_than_half_a_cell_is_none(rng):
    variables = geomm.load_exemplar(blobs(codes=(0, 1, 2))).variables
    conditions = Conditions.none((20, 20)).replace(proportions=np.array([0.6, 0.4 - 1e-6, 1e-6]))
    meet_proportions(variables, conditions, logits := rng.normal(size=(20, 20, 3)))
    assert (logits.max(axis=-1) - logits[..., 2]).min() > 0.1


def test_channel_figures_are_of_the_main_net_facies_or_of_the_one_that_is_named():
    y, x = np.indices((100, 100))
    grid = np.select([(np.abs(y - 25) < 3) & (x < 60), np.hypot(x - 50, y - 70) < 2], [1, 2])
    assert geomm.evaluate(grid, grid[None])["ends"] == pytest.approx(1e4 / 84**2)
    assert geomm.evaluate(grid, grid[None], channel=2)["ends"] != pytest.approx(1e4 / 84**2)
    with pytest.raises(geomm.GeommError, match="no facies sand"):
        geomm.evaluate(grid, grid[None], channel="sand")


def test_volumes_by_zone_and_region_above_each_contact_on_a_box(rng):
    shape, z = (6, 4, 5), np.indices((6, 4, 5))
    request = Request(zones=1 + (z[0] < 2), origin=(0, 0, -112), spacing=(10, 20, 2))
    target = request.target(shape, shape)
    regions = Request(zones=7 + (z[2] > 2)).zones_on(target)
    above = above_contact(target, {"7": 103, "8": 109.5}, regions)
    volumes = Volumes(
        target, [1], None, {"zone": request.zones_on(target), "region": regions}, above
    )
    volumes.add(facies := rng.integers(2, size=shape), {"PORO": np.full(shape, 0.25)})
    header, *rows = volumes.rows_by_part()
    table = {tuple(row[1:3]): dict(zip(header, row, strict=True)) for row in rows}
    gross = {part: row["gross_volume_above_contact"] for part, row in table.items()}
    assert gross == {
        ("1", "7"): 3 * 2400,
        ("1", "8"): 8 * 1600,
        ("2", "7"): 0,
        ("2", "8"): 1.5 * 1600,
    }
    assert table["2", "8"]["net_pore_volume"] == 100 * facies[:2, :, 3:].sum()
    assert volumes.of()["net_volume"] == 400 * facies.sum()
    for wrong, message in ((-103, "from 100 to 112"), (200, "does not cut"), ({"7": 103}, "for 8")):
        with pytest.raises(geomm.GeommError, match=message):
            above_contact(target, wrong, regions)


def test_a_contact_cuts_dipping_cells_as_a_fine_quadrature_does(tmp_path):
    fields.write_grid(tmp_path)
    target = Request(like=tmp_path / "grid.roff").target(None, (1, 1, 1))
    field = target.place.field
    contact = -field.bounds[:, 2].mean()
    grid = fields.xtgeo.grid_from_file(tmp_path / "grid.roff")
    grid.refine(8, 8, 8)
    is_above = grid.get_xyz()[2].values < contact
    expected = (grid.get_bulk_volume().values * is_above).sum()
    found = (above_contact(target, contact, None) * field.volumes)[field.active].sum()
    assert found == pytest.approx(expected, rel=0.005)


@pytest.fixture(scope="module")
def run(model, tmp_path_factory):
    """With a mask, zones, regions and logs, and a hostile name for a facies and a well."""
    folder = tmp_path_factory.mktemp("report")
    geomm.save_model(folder / "model", model)
    rng = np.random.default_rng(0)
    places = np.column_stack([np.arange(2.5, 30), np.full(28, 20.5)])
    facies = np.where(places[:, 0] < 16, 2, 5)
    logs = np.column_stack([facies, rng.normal(0.2, 0.02, 28)])
    wells = geomm.Points(places, logs, names=("facies", "PORO"), wells=(HOSTILE,) * 28)
    study = geomm.Study.of_run(
        folder / "model",
        samples=3,
        hard_data=wells,
        legend={HOSTILE: 2, "sand": 5},
        mask=np.indices((32, 32)).sum(axis=0) > 8,
        zones=1 + NORTH,
        regions=1 + NORTH.T,
        zone={"1": {"proportions": [0, 1]}},
        rock={"PORO": {"range": 5, "mean": {"sand": 0.3}, "deviation": {"sand": 0.02}}},
    )
    return study, study.sample(folder / "out")


def test_a_property_unlike_its_logs_fails_and_is_the_last_line(run, capsys):
    study, results = run
    study.sample(results.folder)
    *lines, last = capsys.readouterr().out.splitlines()
    assert last.startswith("FAILED: Rock properties") and "PORO of facies 5 sand is 0.2" in last
    laws = [line.partition(":")[0][-4:] for line in lines if "deviation" in line]
    assert laws == ["in 1", "in 2", "in 2"]
    with pytest.warns(UserWarning, match="FAILED: Rock properties"):
        study.sample(results.folder, progress=False)
    assert capsys.readouterr().out == ""
    table = next(check.table for check in results.checks if check.topic == "Rock properties")
    poro = [np.load(file)["PORO"] for file in sorted(results.folder.glob("properties/*"))]
    in_sand, logged = np.array(poro)[results.realizations == 5], study.hard_data.values[14:, 1]
    assert float(table.rows[1][-1]) == pytest.approx(stats.ks_2samp(in_sand, logged)[0], abs=0.006)


def test_a_study_writes_its_volumes_by_part(run):
    _, results = run
    rows = csv.DictReader((results.folder / "volumes_by_part.csv").read_text().splitlines())
    (row,) = (r for r in rows if (r["realization"], r["zone"], r["region"]) == ("1", "2", "1"))
    assert float(row["net_volume"]) == (results.realizations[1, 16:, :16] == 5).sum()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_page_steps_through_realizations_offline_and_names_stay_text(run, tmp_path):
    api = pytest.importorskip("playwright.sync_api")
    grids = np.stack([blobs((6, 20, 24), (0, 1, 2), seed=3 * i) for i in range(3)])
    geomm.report(grids[0], grids, tmp_path / "volume.html")
    _, results = run
    cells = """([id, rows, columns]) => {
        const canvas = document.getElementById(id), context = canvas.getContext("2d");
        const at = (y, x) => context.getImageData(
            (x + 0.5) * canvas.width / columns, (rows - y - 0.5) * canvas.height / rows, 1, 1).data;
        return [...Array(rows).keys()].map(y => [...Array(columns).keys()].map(x => at(y, x)[0]));
    }"""
    reds = np.array([0x2F, 0xF2, 0xC8, 0])
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, events = browser.new_context(offline=True).new_page(), []
        for event in ("pageerror", "dialog", "requestfailed"):
            page.on(event, lambda what: events.append(what))
        page.goto((tmp_path / "volume.html").as_uri())
        page.wait_for_selector("#key span")
        for slider, value in {"realization": 2, "layer": 4, "row": 7, "column": 19}.items():
            page.locator(f"#{slider}").fill(str(value))
        slices = {"map": grids[2, 4], "along-i": grids[2, :, 7], "along-j": grids[2, :, :, 19]}
        for name, expected in slices.items():
            np.testing.assert_array_equal(
                page.evaluate(cells, [name, *expected.shape]), reds[expected]
            )
        assert page.locator("output").all_inner_texts() == ["2", "2", "8", "20"]

        page.goto((results.folder / "report.html").as_uri())
        assert page.locator("#key span").first.inner_text() == f"2 {HOSTILE}"
        assert HOSTILE in page.locator("table").nth(1).inner_text()
        assert page.locator("img:not([src^='data:'])").count() == 0
        assert "Rock properties" in page.locator("tr.failed").first.inner_text()
        page.locator("#realization").press("ArrowRight")
        south = np.nan_to_num(results.realizations[1, :16], nan=9)
        drawn = page.evaluate(cells, ["map", 32, 32])[:16]
        np.testing.assert_array_equal(drawn, reds[np.select([south == 5, south == 9], [1, 3])])
        for view in page.locator("option").all_inner_texts():
            page.locator("#view").select_option(view)
            assert page.evaluate(cells, ["map", 32, 32])[0][0] == 0, view
    assert not events


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*FAILED")
@pytest.mark.parametrize("seed", range(4))
def test_any_small_masked_study_gets_its_report(seed, tmp_path):
    rng = np.random.default_rng(seed)
    shape = [(1, 9), (16, 20), (3, 2), (9, 7)][seed]
    mask = rng.random(shape) < 0.7
    mask[0, 0] = True
    zones = np.where(mask, 1 + rng.integers(2, size=shape), 3)
    keys = {"size": shape, "mask": mask, "zones": zones, "cross_zones": True, "samples": 1 + seed}
    rock = {"PORO": {"mean": 0.2, "deviation": 0.01 * (seed % 2), "range": 3}}
    results = geomm.Study.of_run(MIXED, rock=rock, **keys).sample(tmp_path, progress=False)
    table = results.checks[0].table
    assert {row[0] for row in table.rows} == {str(zone) for zone in np.unique(zones[mask])}
    assert "nan" not in str(table) and (tmp_path / "report.html").exists()


@pytest.mark.parametrize("command", [gen, sample])
def test_help_starts_with_ten_flags(command):
    assert len(next(iter(command.FLAGS.values()))) == 10


@pytest.mark.parametrize("progress", [False, True])
def test_sampling_counts_its_grids_if_asked(model, monkeypatch, capsys, progress):
    monkeypatch.setattr("geomm.loop.QUIET_SECONDS", 0)
    geomm.sample(model, 3, progress=progress)
    said = capsys.readouterr().err
    assert "3/3" in said if progress else not said
