"""The flags that several commands share, and what they stand for."""

import dataclasses
from typing import Any

from experiments.cli import HOSTS, Flag, Groups, Values, numbers
from geomm import config
from geomm.conditioning.conditions import Data
from geomm.data.exemplar import Exemplar, load_exemplar
from geomm.model.model import Model

SIZE_HELP = "Cells of each realization: 256, NXxNY or NXxNYxNZ."
OUT_HELP = "The folder to write, local or gs://."
EXEMPLAR = Flag(
    "exemplar",
    str,
    "synthetic",
    "The training image: a GSLIB, SGeMS, PNG, TIFF, .npy or CSV file, 'strebelle' (downloaded "
    "once) or, built in, 'synthetic' or 'meanders'.",
)
SAMPLES = Flag("samples", int, 32, "How many realizations to write.")
SEED = Flag("seed", int, 0, "The same seed gives the same realizations.")
PASSES = Flag(
    "passes", int, None, "The generator's passes in sampling. Fewer are faster. 12 by default."
)
FORMAT = Flag(
    "format",
    list,
    None,
    "Beside realizations.npy, write a file for each realization: gslib, vtk, grdecl, tiff or png.",
)
READING = (
    Flag(
        "kind",
        list,
        "auto",
        "categorical (facies) or continuous: one for all variables, or one for each.",
    ),
    Flag("variable", list, None, "The variables to use, by name or number. All by default."),
    Flag("exemplar_size", str, None, "NXxNY[xNZ] of a classic GSLIB file, whose header lacks it."),
    Flag(
        "axes",
        str,
        None,
        "The stored axes of an array or TIFF, such as xyz, or yxv with variables last.",
    ),
    Flag("nodata", float, None, "A value that marks cells without data, beside the usual ones."),
)
HARD_DATA = Flag(
    "hard_data",
    str,
    None,
    "Wells to honour, as a table with x, y, [z,] value, or a grid with no data where unknown.",
)
PLACEMENT = (
    Flag("origin", list, None, "X,Y[,Z] of the grid's lower corner. 0 by default."),
    Flag("spacing", list, None, "The cell size, D or DX,DY[,DZ]. 1 by default."),
)
CONDITIONS = (
    HARD_DATA,
    *PLACEMENT,
    Flag("soft_data", str, None, "A grid with a probability map for each facies."),
    Flag("soft_weight", float, 1.0, "The weight of the probability maps as evidence."),
    Flag(
        "proportions", list, None, "The share of each facies, in the order of their codes: 0.6,0.4."
    ),
    Flag(
        "zones",
        str,
        None,
        "A grid of zone numbers, or z for layers. --proportions then lists each zone's in turn.",
    ),
    Flag("mask", str, None, "A grid with 0 in the inactive cells, which come out as no data."),
)
_SETTING_HELP = {
    "steps": "Optimisation steps. More take longer and fit better.",
    "learning_rate": "The optimiser's step size.",
    "encoder": f"How patches are compared: {', '.join(config.ENCODERS)}.",
    "encoder_steps": "Training steps of the autoencoder.",
    "vgg_weights": "For --encoder=vgg, a .safetensors or .npz file of VGG-19.",
    "kernel": f"One of {', '.join(config.KERNELS)}.",
    "estimator": "The form of the MMD: unbiased or biased.",
    "patch_size": "The side of a patch, for randproj, pca and autoencoder.",
    "patches": "Patches drawn from each image at each step.",
    "network": "The generator: unet, field or paper.",
    "width": "The generator's width in channels.",
    "latent": "Latents for each latent cell of field, or in all for paper.",
    "batch": "Images or windows in each training step.",
    "temperature": "The weight λ of the entropy, which trades fit for diversity.",
    "pattern_weight": "The weight of the histograms of small patterns.",
    "two_point_weight": "The weight of the two-point statistics.",
    "topology_weight": "The weight of the Euler characteristic, which mends broken bodies.",
}
GENERATOR_SETTINGS = tuple(
    Flag(field.name, type(field.default), None, _SETTING_HELP[field.name])
    for field in dataclasses.fields(config.Config)
)
PIXEL_SETTINGS = tuple(
    flag for flag in GENERATOR_SETTINGS if flag.name not in config.GENERATOR_ONLY
)


def synthesis_flags(out: str, own: tuple[Flag, ...], settings: tuple[Flag, ...]) -> Groups:
    """The flags of a command that goes from an exemplar to realizations."""
    size, folder = Flag("size", str, "256", SIZE_HELP), Flag("out", str, out, OUT_HELP)
    return {
        "Main options": (EXEMPLAR, size, SAMPLES, SEED, folder, FORMAT, *own),
        "Reading the training image": READING,
        "Wells and other data": CONDITIONS,
        "Settings (the preset gives the defaults)": settings,
        "Several hosts": HOSTS,
    }


def exemplar_of(values: Values) -> Exemplar:
    """The exemplar that the flags name."""
    kind = values.kind[0] if len(values.kind) == 1 else values.kind
    return load_exemplar(
        values.exemplar,
        kind=kind,
        variable=values.variable or (),
        size=values.exemplar_size,
        axes=values.axes,
        nodata=values.nodata,
    )


def data_of(values: Values) -> Data:
    """The conditioning data that the flags name."""
    return Data(
        values.hard_data,
        numbers(values, "origin"),
        numbers(values, "spacing"),
        values.soft_data,
        values.soft_weight,
        numbers(values, "proportions") or None,
        values.mask,
        values.zones,
    )


def settings_of(values: Values) -> dict[str, Any]:
    """The settings that the user gave."""
    return {
        name: values[name].value
        for name in _SETTING_HELP
        if name in values and values[name].value is not None
    }


def with_passes(model: Model, values: Values) -> Model:
    """The model at the passes that the flags ask for."""
    return model if values.passes is None else model.with_passes(values.passes)
