"""Networks that were trained on photographs, as encoders."""

import sys
import types

import jax
import numpy as np
import pytest
import safetensors.numpy
from support import blobs

import geomm
from geomm import kernels, pixels
from geomm.losses import as_batch
from geomm.paper import pretrained
from geomm.paper.pretrained import PRETRAINED, VGG_BLOCKS

VGG, RESNET = PRETRAINED["vgg"], PRETRAINED["resnet"]


@pytest.fixture
def vgg_arrays(rng):
    arrays, inputs = {}, 3
    for number in sum(VGG_BLOCKS, ()):
        arrays[f"features.{number}.weight"] = rng.normal(0, 0.25, (5, inputs, 3, 3)).astype("f4")
        arrays[f"features.{number}.bias"] = rng.normal(0, 0.1, 5).astype("f4")
        inputs = 5
    return arrays


@pytest.mark.slow
def test_vgg_mmd_equals_the_gram_loss(tmp_path, rng, vgg_arrays):
    safetensors.numpy.save_file(vgg_arrays, tmp_path / "vgg.safetensors")
    (stage,) = pixels.stages(
        blobs(), 32, preset="paper", encoder="vgg", encoder_weights=tmp_path / "vgg.safetensors"
    )
    term, image = stage.terms["mmd"], rng.uniform(-1, 1, (32, 32, 1)).astype("f4")
    ours, theirs = (
        jax.jit(VGG.features)(term.layers, x)
        for x in (image, geomm.load_exemplar(blobs()).channels)
    )
    mmd2 = sum(
        float(kernels.mmd2(x, y, kernels.polynomial, biased=True))
        for x, y in zip(ours, theirs, strict=True)
    )
    grams = [
        [np.einsum("ni,nj->ij", x, x, dtype=float) / len(x) for x in map(np.array, side)]
        for side in (ours, theirs)
    ]
    assert mmd2 == pytest.approx(np.square(np.subtract(*grams)).sum(), rel=1e-3)
    batch = as_batch(stage.variables, image[None], jax.numpy.array(image[None]))
    assert jax.jit(term.loss)(jax.random.key(0), batch, None)[0] == pytest.approx(
        mmd2 / (4 * 5**2), rel=1e-3
    )
    state, first = pixels.train_step(stage, pixels.init(stage))
    assert pixels.train_step(stage, state)[1] < first


def test_vgg_weights_are_checked(tmp_path, vgg_arrays):
    np.savez(tmp_path / "whole.npz", **vgg_arrays)
    assert [len(block) for block in VGG.read(f"{tmp_path}/whole.npz")] == [2, 2, 4, 4, 1]
    np.savez(tmp_path / "part.npz", **{k: v for k, v in vgg_arrays.items() if ".28." not in k})
    for name, message in (("part.npz", "features.28"), ("vgg.pth", "pickle")):
        with pytest.raises(geomm.GeommError, match=message):
            VGG.read(f"{tmp_path}/{name}")


def test_weights_come_by_name_or_the_error_says_what_to_do(tmp_path, vgg_arrays, monkeypatch):
    safetensors.numpy.save_file(vgg_arrays, tmp_path / "model.safetensors")

    def download(name, file):
        if name != "someone/vgg19.a":
            raise OSError("no such model")
        return str(tmp_path / file)

    hub = types.SimpleNamespace(hf_hub_download=download)
    monkeypatch.setitem(sys.modules, "huggingface_hub", hub)
    monkeypatch.setattr(pretrained, "_downloaded", pretrained._downloaded.__wrapped__)
    np.testing.assert_array_equal(
        VGG.read("someone/vgg19.a")[4][0][1], vgg_arrays["features.28.bias"]
    )
    for network, name, message in (
        (VGG, "", "no file timm/vgg19.tv_in1k.*encoder_weights"),
        (RESNET, "someone/vgg19.a", "lacks ResNet-18's conv1.weight"),
        (VGG, "folder/missing.npz", "missing.npz"),
    ):
        with pytest.raises(geomm.GeommError, match=message):
            network.read(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resnet", "vgg"])
def test_the_responses_are_those_of_timm(name, tmp_path, rng, monkeypatch):
    """ResNet-18 has its published weights, and the far larger VGG-19 random ones."""
    torch = pytest.importorskip("torch")
    # timm imports torchvision, whose compiled operators it does not use and a CPU's torch may lack.
    monkeypatch.setattr(torch.library, "register_fake", lambda *a, **k: lambda function: function)
    timm = pytest.importorskip("timm")
    network, source = PRETRAINED[name], ""
    theirs = timm.create_model(network.published.removeprefix("timm/"), name == "resnet").eval()
    if name == "vgg":
        own = {k: v.numpy() for k, v in theirs.state_dict().items() if k.startswith("features")}
        safetensors.numpy.save_file(own, source := f"{tmp_path}/vgg.safetensors")
        layers = [theirs.features[block[0] + 1] for block in VGG_BLOCKS]
    else:
        layers = [theirs.act1, theirs.layer1, theirs.layer2, theirs.layer3]
    wanted, image = [], rng.uniform(-1, 1, (45, 38, 3)).astype("f4")
    for layer in layers:
        layer.register_forward_hook(
            lambda *call: wanted.append(call[2][0].flatten(1).T.numpy().copy())
        )
    mean, deviation = (np.float32(theirs.pretrained_cfg[key]) for key in ("mean", "std"))
    with torch.no_grad():
        theirs.forward_features(
            torch.tensor(((image + 1) / 2 - mean) / deviation).permute(2, 0, 1)[None]
        )
    found = jax.jit(network.features)(network.read(source), image)
    for ours, expected in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-4 * expected.max())
