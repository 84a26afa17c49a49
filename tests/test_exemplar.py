import functools
import hashlib
import http.server
import itertools
import threading

import numpy as np
import pytest
from scipy import ndimage
from support import blobs, smooth_field

import geomm
from geomm import GeommError
from geomm.exemplars import built_in, patch_source, scales, variables
from geomm.exemplars.variables import score_logits


def test_the_built_in_exemplar_is_one_channel_network():
    exemplar = geomm.load_exemplar()
    assert "synthetic" in exemplar.describe()
    assert ndimage.label(exemplar.values)[1] == 1
    assert exemplar.values.any(axis=0).all() and 0.2 < exemplar.values.mean() < 0.4


@pytest.mark.parametrize(
    ("values", "facies"),
    [
        (blobs(codes=(-1, 3, 10)), 3),
        (blobs((150, 150), codes=range(0, 240, 10)), 24),
        (blobs(codes=(0.1, 0.25)), 2),
        (np.round(6 * smooth_field((90, 90), width=9)), 0),
        (smooth_field((30, 30)), 0),
    ],
)
def test_kinds_are_inferred_and_channels_lead_back(values, facies):
    exemplar = geomm.load_exemplar(values)
    assert len(exemplar.variables[0].codes) == facies
    assert np.abs(exemplar.channels).max() == pytest.approx(1)
    columns = variables.to_columns(exemplar.variables, exemplar.channels)
    np.testing.assert_allclose(variables.to_values(exemplar.variables, columns), values, atol=1e-4)


def test_values_that_many_cells_share_come_back_exactly():
    values = np.maximum(smooth_field((40, 40)), 0).round(1) * 10 + 36
    exemplar = geomm.load_exemplar(values, kind="continuous")
    channels = variables.activate(exemplar.variables, score_logits(exemplar.channels))
    (found,) = variables.to_columns(exemplar.variables, channels)
    np.testing.assert_array_equal(found[values < 55], values[values < 55])


def test_facies_have_no_order():
    exemplar = geomm.load_exemplar(blobs(codes=(0, 1, 2)))
    first, last = variables.to_channels(exemplar.variables, np.array([[0], [2]]))
    blend = np.linspace(first, last, 20)
    assert set(variables.to_columns(exemplar.variables, blend)[0].tolist()) == {0, 2}


def test_every_variable_is_used_unless_one_is_picked():
    grid = geomm.Grid(np.dstack([blobs(), smooth_field((47, 53))]), ("facies", "porosity"))
    assert [bool(v.codes) for v in geomm.load_exemplar(grid).variables] == [True, False]
    for choice in ("porosity", "2"):
        np.testing.assert_array_equal(
            geomm.load_exemplar(grid, variable=choice).values, grid.values[..., 1]
        )


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.ones((20, 20)), {}, "only the value 1"),
        (np.full((20, 20), np.nan), {}, "no data"),
        (np.eye(5), {}, "at least 8"),
        (np.arange(256).reshape(16, 16), {"kind": "categorical"}, "256 levels"),
        (np.eye(9), {"kind": "discrete"}, "kind must be one of"),
        (np.eye(9), {"variable": "sand"}, "no variable 'sand'"),
        (np.arange(9), {}, "no 2D or 3D grid"),
        (np.where(np.eye(9), np.inf, 0), {}, "infinite"),
        (geomm.Grid(np.broadcast_to(np.int8(0), (30_000, 30_000))), {}, "limits are"),
        ("strebele", {}, "neither a file nor one of"),
    ],
)
def test_unusable_exemplars_are_refused(source, options, message):
    with pytest.raises(GeommError, match=message):
        geomm.load_exemplar(source, **options)


def test_patches_that_touch_a_hole_are_left_out(rng):
    values = blobs().astype(float)
    values[20:25, 30:33] = np.nan
    exemplar = geomm.load_exemplar(values)
    assert exemplar.variables[0].codes == (-1, 3)
    source = patch_source.patch_source(exemplar.channels, (4, 3), (2, 4), rng, tilted=False)
    windows = np.lib.stride_tricks.sliding_window_view(exemplar.channels[..., 0], (8, 12))
    whole = windows[~np.isnan(windows).any(axis=(2, 3))]
    pooled = whole.reshape(-1, 4, 2, 3, 4).mean(axis=(2, 4))
    np.testing.assert_allclose(source.take(slice(None))[..., 0], pooled, atol=1e-6)


def test_tilting_gives_the_border_its_weight(rng):
    values = blobs((90, 90), codes=(0, 1))
    values[:4] = 0
    channels = geomm.load_exemplar(values).channels
    plain, tilted = (
        patch_source.patch_source(channels, (8, 8), (2, 2), rng, tilted=t).draw(rng, 40_000).mean()
        for t in (False, True)
    )
    assert abs(tilted - channels.mean()) < 0.005 < 0.02 < abs(plain - channels.mean())


def test_scales_follow_each_axis():
    field = smooth_field((5, 400, 600), width=(0.1, 1, 16))[..., None]
    lengths = scales.correlation_lengths(field[0])
    assert lengths == pytest.approx((2, 32), rel=0.15)  # A Gaussian filter's is twice its width.
    kinds = geomm.load_exemplar(field[..., 0]).variables
    assert scales.choose_scales(kinds, field[0]).coarsening == (2, 8)
    thin = scales.choose_scales(kinds, field)
    assert thin.coarsening[0] == 1 and thin.patch[0] * thin.pools[-1][0] <= 5


def test_strebelle_downloads_once_with_a_checksum(tmp_path, monkeypatch):
    geomm.write_grid(tmp_path / "served" / "ti.sgems", blobs())
    checksum = hashlib.sha256((tmp_path / "served" / "ti.sgems").read_bytes()).hexdigest()
    asked = itertools.count()

    class Flaky(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            return super().do_GET() if next(asked) % 3 == 2 else self.send_error(503)

    handler = functools.partial(Flaky, directory=tmp_path / "served")
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    monkeypatch.delenv("GEOMM_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(built_in.pooch, "os_cache", lambda name: tmp_path / "cache")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(built_in, "STREBELLE_URL", f"{address}/absent.sgems")
        with pytest.raises(GeommError, match="set GEOMM_DATA"):
            geomm.load_exemplar("strebelle")
        monkeypatch.setattr(built_in, "STREBELLE_URL", f"{address}/ti.sgems")
        with pytest.raises(GeommError, match="checksum is wrong"):
            geomm.load_exemplar("strebelle")
        monkeypatch.setattr(built_in, "STREBELLE_SHA256", checksum)
        geomm.load_exemplar("strebelle")
        (tmp_path / "served" / "ti.sgems").unlink()
        np.testing.assert_array_equal(geomm.load_exemplar("strebelle").values, blobs())
        geomm.write_grid(tmp_path / "own" / built_in.STREBELLE_FILE, blobs(seed=4))
        monkeypatch.setenv("GEOMM_DATA", str(tmp_path / "own"))
        np.testing.assert_array_equal(geomm.load_exemplar("strebelle").values, blobs(seed=4))
        server.shutdown()


@pytest.mark.parametrize(("narrow", "coarsening"), [(3, 2), (9, 4)])
def test_thin_bodies_among_thick_ones_get_a_smaller_block(narrow, coarsening):
    row = np.tile(np.repeat([0, 1, 0, 1], [20, narrow, 20, 20]), 3)
    exemplar = geomm.load_exemplar(np.tile(row, (60, 1)))
    assert scales.choose_scales(exemplar.variables, exemplar.channels).coarsening[1] == coarsening


@pytest.mark.parametrize("choice", [2, np.int64(2), [2], ("b",)])
def test_a_variable_is_picked_by_a_plain_number_too(choice):
    grid = geomm.Grid(np.stack([blobs(), blobs(seed=3)], axis=-1), ("a", "b"))
    np.testing.assert_array_equal(geomm.load_exemplar(grid, variable=choice).values, blobs(seed=3))
    with pytest.raises(GeommError, match="numbered from 1"):
        geomm.load_exemplar(grid, variable=0)
