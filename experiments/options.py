"""The flags that several commands share, and what they stand for."""

import dataclasses
from typing import Any

from experiments.cli import HOSTS, Flag, Groups, Values, say
from geomm import config
from geomm.errors import GeommError
from geomm.exemplars.exemplar import Exemplar, load_exemplar
from geomm.grid import Grid
from geomm.io.files import exists
from geomm.io.maps import read_hard_data
from geomm.io.points import Points, read_points
from geomm.runs.saving import load_model

SIZE_HELP = "Cells of each realization: 256, NXxNY or NXxNYxNZ."
OUT_HELP = "The folder to write, local or gs://."
EXEMPLAR = Flag(
    "exemplar",
    str,
    "synthetic",
    "The training image: a file of docs/files.md or a folder of slices, 'strebelle' (downloaded "
    "once) or, built in, 'synthetic', 'meanders', or 'channels' or 'lobes' with --bodies. For "
    "several, put commas between.",
)
STUDY = Flag("study", str, None, "A TOML file of options. Its paths count from its own folder.")
FITTING = (
    Flag("exemplar_spacing", list, None, "The size of its cells, to resample them to the grid's."),
    Flag(
        "bodies",
        dict,
        None,
        "For channels or lobes, in metres: width=300,thickness=8,wavelength=2500,sinuosity=1.4.",
    ),
)
SAMPLES = Flag("samples", int, 32, "How many realizations to write.")
RUN = Flag("run", str, None, "The folder that experiments.gen wrote.", required=True)
FACIES_RUN = Flag(
    "run", str, None, "A run of experiments.gen on a 2D exemplar of facies.", required=True
)
TRUTH = Flag(
    "truth", str, None, "A grid whose centre is the hidden truth. By default a further realization."
)
SEED = Flag("seed", int, 0, "The same seed gives the same realizations.")
PASSES = Flag("passes", int, None, "The generator's passes in sampling. Fewer are faster.")
FORMAT = Flag(
    "format",
    list,
    None,
    "Beside realizations.npy: a file for each realization as gslib, vtk, grdecl, roff, modflow, "
    "tiff, geotiff or png, or one for all as netcdf.",
)
ROCK = (
    Flag(
        "properties",
        list,
        None,
        "Each facies' constants, as PERMX=1,100,PORO=0.1,0.25. Or logs, for porosity and "
        "permeability like the wells', which is the default on a field. Or none.",
    ),
    Flag(
        "rock",
        dict,
        None,
        "Those that vary within a facies: PORO={mean=[0.1,0.25],deviation=0.03,range=[900,5]}.",
    ),
    Flag("net", list, None, "The net facies, by code or name. By default all but the shale."),
    Flag("connected_to", list, None, "The wells whose connected volume to find, or all."),
)
READING = (
    Flag(
        "kind",
        list,
        "auto",
        "categorical (facies) or continuous: one for all variables, or one for each.",
    ),
    Flag("variable", list, None, "The variables to use, by name or number. All by default."),
    Flag(
        "exemplar_size",
        str,
        None,
        "NXxNY[xNZ] of a file that lacks it: classic GSLIB, or raw bytes.",
    ),
    Flag(
        "axes",
        str,
        None,
        "The stored axes of an array or TIFF, such as xyz, or yxv with variables last.",
    ),
    Flag("nodata", float, None, "A value that marks cells without data, beside the usual ones."),
    Flag(
        "flip", str, "", "The axes to turn round, such as y if a table's first row is the northern."
    ),
    Flag(
        "colours",
        str,
        "auto",
        "exact keeps a blurred picture's every colour; indices takes a palette's.",
    ),
    Flag("dtype", str, None, "The type of raw bytes, such as uint16 or float32."),
)
HARD_DATA = Flag(
    "hard_data",
    str,
    None,
    "Wells to honour: a table with x, y, [z,] value, a folder, tables of heads, surveys and logs "
    "with commas between, or a grid with no data where unknown.",
)
WELL_READING = (
    Flag("legend", list, None, "The code of each facies that the wells name: sand=1,shale=0."),
    Flag(
        "columns",
        list,
        None,
        "A name for each column of the wells, as well,x,y,-,facies. Or changes: TVD_m=depth,Zone=.",
    ),
    Flag(
        "skip_outside", bool, False, "Pass over wells outside the grid, instead of refusing them."
    ),
)
PLACEMENT = (
    Flag(
        "like",
        str,
        None,
        "A field's grid: ROFF, EGRID, GRDECL, the folder of a MODFLOW 6 model, or horizons with "
        "commas between. Or any grid whose size, origin, spacing, angle and CRS to take.",
    ),
    Flag("layers", list, None, "Between horizons, the layers of each zone. Else DZ in --spacing."),
    Flag("layering", list, None, "Between horizons: proportional (the default), top or base."),
    Flag("origin", list, None, "X,Y[,Z] of the grid's lower corner. The run's, or 0."),
    Flag("spacing", list, None, "The cell size, D or DX,DY[,DZ]. The run's, or 1."),
    Flag("centred", bool, False, "The origin is the first cell's centre, as in classic GSLIB."),
    Flag(
        "angle",
        float,
        None,
        "The degrees by which the grid is turned anticlockwise about its origin.",
    ),
    Flag("crs", str, None, "The coordinate reference system to write, such as EPSG:32632."),
)
CONDITIONS = (
    HARD_DATA,
    *WELL_READING,
    *PLACEMENT,
    Flag("soft_data", str, None, "A grid or points with a probability for each facies."),
    Flag("soft_weight", float, 1.0, "The weight of the probability maps as evidence."),
    Flag(
        "evidence",
        dict,
        None,
        "Tables of allowed, block, connection and seismic, as in docs/evidence.md: "
        'connection={first="W1",second="W2"}.',
    ),
    Flag("doubt", list, None, "The chance that a logged facies is wrong: 0.05, or W1=0.2,W2=0.1."),
    Flag(
        "proportions", list, None, "The share of each facies, in the order of their codes: 0.6,0.4."
    ),
    Flag(
        "zones",
        str,
        None,
        "A grid of zone numbers, or z for layers. --proportions then lists each zone's in turn.",
    ),
    Flag("cross_zones", bool, None, "Let bodies cross the boundaries of zones."),
    Flag(
        "curve", str, None, "A vertical proportion curve, as a table from the top down, or wells."
    ),
    Flag(
        "zone",
        dict,
        None,
        "Each zone's exemplar, exemplar_spacing, bodies, rotation, scale, proportions or curve, as "
        "Upper.rotation=30,Lower.proportions=[0.7,0.3].",
    ),
    Flag("mask", str, None, "A grid with 0 in the inactive cells, which come out as no data."),
)
CONTROLS = (
    Flag("rotation", list, None, "Degrees clockwise about the vertical: a number or a map."),
    Flag("scale", list, None, "A factor from 0.5 to 2, or X,Y[,Z] of them: numbers or maps."),
    Flag(
        "trend",
        list,
        None,
        "A map, or an axis such as z or -y. Each place looks like the exemplar's of that value.",
    ),
    Flag(
        "exemplar_map",
        list,
        None,
        "Which of several exemplars holds where, from 0: a number, a map or an axis. Fractions "
        "blend them, and so does a weight for each.",
    ),
)
EXEMPLAR_TREND = Flag(
    "exemplar_trend",
    list,
    None,
    "The trend over the exemplar: one of its variables, a map or an axis, or one for each.",
)
MATCHING = (
    Flag(
        "observations",
        str,
        None,
        "A table of name, time, value and error, and perhaps x, y and z. A row without a value is "
        "only forecast.",
        required=True,
    ),
    Flag("deck", str, None, "An Eclipse-format deck, for OPM Flow."),
    Flag("modflow", str, None, "Or the folder of a MODFLOW 6 simulation."),
    Flag("command", str, None, "Or any program, as in 'python model.py {grid} {table}'."),
    Flag("members", int, 16, "The realizations to match."),
    Flag("budget", int, None, "The most runs of the simulator. By default 200 for each member."),
    Flag(
        "factors",
        dict,
        None,
        "Properties to match too, with the factor that is one deviation: PERM.sand=2,PORO=1.1.",
    ),
    Flag("radius", float, None, "How far an observation with a place reaches. Half the grid."),
    Flag("workers", int, None, "The runs at a time. By default one for each core."),
    Flag("dask", str, None, "Run on this Dask scheduler instead: its address or its file."),
    Flag("timeout", float, None, "The seconds after which a run is stopped, and has failed."),
)
_SETTING_HELP = {
    "effort": "quick, normal (the default) or high. More takes longer, and breaks fewer channels.",
    "steps": "Optimisation steps. More take longer and fit better.",
    "learning_rate": "The optimiser's step size.",
    "encoder": f"How patches are compared: {', '.join(config.ENCODERS)}, or the folder of a "
    "trained model.",
    "encoder_steps": "Training steps of the autoencoder.",
    "clipped_noise": "Clip the autoencoder's noisy patches to the exemplar's range.",
    "border_weights": "Weigh the exemplar's patches so that they hold its proportions.",
    "encoder_weights": "For vgg or resnet: a .safetensors or .npz file, or a name on Hugging Face.",
    "vgg_weights": "The same, for vgg alone.",
    "kernel": f"One of {', '.join(config.KERNELS)}.",
    "estimator": "The form of the MMD: unbiased or biased.",
    "patch_size": "The side of a patch, for randproj, pca, autoencoder and a model.",
    "patches": "Patches drawn from each image at each step.",
    "network": "The generator: unet, field or paper.",
    "width": "The generator's width in channels.",
    "latent": "Latents for each latent cell of field, or in all for paper.",
    "batch": "Images or windows in each training step.",
    "temperature": "The weight of the entropy, which trades fit for diversity.",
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
SHARED: tuple[Flag, ...] = (
    EXEMPLAR,
    *FITTING,
    SAMPLES,
    SEED,
    PASSES,
    FORMAT,
    *ROCK,
    *READING,
    *CONDITIONS,
)
SHARED += (*CONTROLS, EXEMPLAR_TREND, *GENERATOR_SETTINGS, *MATCHING)


def synthesis_flags(
    out: str, own: tuple[Flag, ...], settings: tuple[Flag, ...], more: Groups | None = None
) -> Groups:
    """The flags of a command that goes from an exemplar to realizations."""
    size, folder = Flag("size", str, "256", SIZE_HELP), Flag("out", str, out, OUT_HELP)
    return {
        "Main options": (EXEMPLAR, size, SAMPLES, SEED, folder, FORMAT, STUDY, *own),
        "Reading the training image": (*READING, *FITTING),
        "Wells and other data": CONDITIONS,
        "Rock properties and volumes": ROCK,
        **(more or {}),
        "Settings (the preset gives the defaults)": settings,
        "Several hosts": HOSTS,
    }


def _files(text: str) -> list[str]:
    """The names between commas, unless a file has that very name."""
    return [text] if "," not in text or exists(text) else text.split(",")


def sources_of(text: str) -> Any:
    """The one file that a flag names, or else the list of them."""
    files = _files(text)
    return files if len(files) > 1 else text


def reading_of(values: Values) -> dict[str, Any]:
    """The arguments of `load_exemplar` that the flags give."""
    return {
        "kind": values.kind[0] if len(values.kind) == 1 else values.kind,
        "variable": values.variable or (),
        "size": values.exemplar_size,
    } | {name: values[name].value for name in ("axes", "nodata", "flip", "colours", "dtype")}


def exemplar_of(values: Values, file: str | list[str] | None = None) -> Exemplar:
    """The exemplar that the flags name, or a file as they say to read it."""
    return load_exemplar(file or sources_of(values.exemplar), **reading_of(values))


def _well_options(values: Values) -> dict[str, Any]:
    try:
        legend = {
            name: float(code) for name, code in (w.rsplit("=", 1) for w in values.legend or ())
        }
    except ValueError:
        raise GeommError(
            f"--legend is written sand=1,shale=0, not {','.join(values.legend)}."
        ) from None
    return {"legend": legend, "columns": values.columns or ()}


def points_of(values: Values, file: str | list[str]) -> Points:
    """A file of wells, as the flags say to read it."""
    return read_points(file, **_well_options(values))


def hard_data_of(values: Values) -> Points | Grid | None:
    """The hard data that the flags name. It prints how they were read."""
    if values.hard_data is None:
        return None
    found = read_hard_data(sources_of(values.hard_data), **_well_options(values))
    notes = found.describe() if isinstance(found, Points) else "\n  ".join(["a grid", *found.notes])
    say(f"Hard data {values.hard_data}: {notes}")
    return found


def settings_of(values: Values) -> dict[str, Any]:
    """The settings that the user gave."""
    given = {
        name: values[name].value
        for name in _SETTING_HELP
        if name in values and values[name].value is not None
    }
    if (encoder := given.get("encoder")) and encoder not in config.ENCODERS and exists(encoder):
        given["encoder"] = load_model(encoder)
    return given


def _number_or_word(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word


def controls_of(values: Values) -> dict[str, Any]:
    """The controls that the user gave."""
    given = {}
    for flag in (*CONTROLS, EXEMPLAR_TREND):
        if flag.name in values and (words := values[flag.name].value):
            items = [_number_or_word(word) for word in _files(",".join(words))]
            given[flag.name] = items if len(items) > 1 else items[0]
    return given
