"""The keys of a study in their groups, each with the kind of its value and its description."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

from geomm import config
from geomm.errors import GeommError, check_choice, check_whole
from geomm.runs.values import encoded
from geomm.study import kinds

_Group = TypeVar("_Group")


@dataclass_transform(kw_only_default=True)
def _group(cls: type[_Group]) -> type[_Group]:
    return dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


def key(kind: Callable, about: str, default: Any = None, *, path: bool = False) -> Any:
    """A field of a study. Text in one that is a `path` may name a file."""
    return dataclasses.field(default=default, metadata={"kind": kind, "about": about, "path": path})


def file(kind: Callable, about: str) -> Any:
    """A key whose text may name a file."""
    return key(kind, about, path=True)


@_group
class Output:
    """What to write"""

    out: str | None = file(kinds.text, "The run's folder, local or gs://.")
    samples: int = key(kinds.whole, "How many realizations to make.", 32)
    seed: int = key(kinds.whole, "The same seed gives the same realizations.", 0)
    format: list[str] | None = key(
        kinds.words,
        "Beside realizations.npy: a file for each realization as gslib, vtk, grdecl, roff, "
        "modflow, tiff, geotiff or png, or one for all as netcdf.",
    )


@_group
class Exemplars:
    """The training image"""

    exemplar: Any = file(
        kinds.sources,
        "A file of docs/files.md or a folder of slices, 'strebelle' (downloaded once) or, built "
        "in, 'synthetic' (the default), 'meanders', or with bodies 'channels', 'lobes', 'belts', "
        "'deltas', 'shoreface', 'sheets' or 'streaks'. For several, put commas between.",
    )
    exemplar_spacing: list[float] | None = key(
        kinds.numbers, "The size of its cells, if its file does not say. They are resampled."
    )
    bodies: dict[str, Any] | None = key(
        kinds.table, "Their dimensions, in metres: width=300,thickness=8,sinuosity=1.4."
    )


@_group
class Reading:
    """Reading the training image"""

    kind: list[str] | None = key(
        kinds.words, "categorical (facies) or continuous: one for all variables, or one for each."
    )
    variable: list[str] | None = key(kinds.words, "The variables to use, by name or number.")
    exemplar_size: Any = key(kinds.size, "NXxNY[xNZ] of classic GSLIB, or of raw bytes.")
    axes: str | None = key(kinds.text, "The stored axes of an array or TIFF: xyz, yxv and so on.")
    nodata: float | None = key(kinds.number, "A further value that marks cells without data.")
    flip: str = key(kinds.text, "The axes to turn round: y if the first row is the northern.", "")
    colours: str = key(
        kinds.text, "exact keeps a blurred picture's colours; indices takes a palette's.", "auto"
    )
    dtype: str | None = key(kinds.text, "The type of raw bytes, such as uint16 or float32.")


@_group
class Sections:
    """A 3D model from two or three sections, in the place of an exemplar"""

    section_xy: Any = file(kinds.sources, "A 2D training image of the xy plane.")
    section_xz: Any = file(kinds.sources, "A 2D training image of the xz plane.")
    section_yz: Any = file(kinds.sources, "A 2D training image of the yz plane.")


@_group
class Layout:
    """The grid"""

    size: Any = key(kinds.size, "Its cells: N, NXxNY or NXxNYxNZ. By default a run's, or 256.")
    like: Any = file(
        kinds.sources,
        "A field's grid: ROFF, EGRID, GRDECL, the folder of a MODFLOW 6 model, or horizons with "
        "commas between. Or any grid whose size, origin, spacing, angle and CRS to take.",
    )
    layers: list[float] | None = key(kinds.numbers, "Between horizons, the layers of each zone.")
    layering: list[str] | None = key(kinds.words, "Between horizons: proportional, top or base.")
    origin: list[float] | None = key(kinds.numbers, "X,Y[,Z] of its lower corner.")
    spacing: list[float] | None = key(kinds.numbers, "The cell size, D or DX,DY[,DZ].")
    centred: bool = key(kinds.truth, "The origin is the first cell's centre, as in GSLIB.", False)
    angle: float | None = key(kinds.number, "Its turn about the origin, in degrees anticlockwise.")
    crs: str | None = key(kinds.text, "The coordinate reference system, such as EPSG:32632.")
    in_cells: bool = key(
        kinds.truth, "Let bodies keep their size in cells, and not in metres.", False
    )


@_group
class WellReading:
    """Reading wells"""

    legend: dict[str, float] | None = key(
        kinds.named_numbers, "The code of each facies that the wells name: sand=1,shale=0."
    )
    columns: list[str] | None = key(
        kinds.words, "A name for each column, as well,x,y,-,facies. Or changes: TVD_m=depth,Zone=."
    )
    skip_outside: bool = key(kinds.truth, "Pass over wells outside the grid.", False)


@_group
class Data:
    """Wells and other data"""

    hard_data: Any = file(
        kinds.sources,
        "Wells to honour: a table with x, y, [z,] value, a folder, tables of heads, surveys and "
        "logs with commas between, or a grid with no data where unknown.",
    )
    doubt: float | dict[str, float] | None = key(
        kinds.number_or_table, "The chance that a logged facies is wrong: 0.05, or W1=0.2,W2=0.1."
    )
    soft_data: Any = file(kinds.sources, "Grids or points with a probability for each facies.")
    soft_weight: float = key(kinds.number, "The weight of those probabilities as evidence.", 1.0)
    evidence: dict[str, Any] | None = file(
        kinds.table,
        "Tables of allowed, block, connection and seismic, as in docs/evidence.md: "
        'connection={first="W1",second="W2"}.',
    )
    proportions: list[float] | None = key(
        kinds.numbers, "The share of each facies, in the order of their codes: 0.6,0.4."
    )
    curve: Any = file(kinds.source, "A vertical proportion curve: a table from the top, or wells.")
    mask: Any = file(kinds.source, "A grid with 0 in the inactive cells, which get no data.")
    zones: Any = file(
        kinds.source, "A grid of zone numbers, or z for layers. proportions may list each zone's."
    )
    cross_zones: bool | None = key(kinds.truth, "Let bodies cross the boundaries of zones.")
    zone: dict[Any, Any] | None = file(
        kinds.table,
        "Each zone's exemplar, exemplar_spacing, bodies, rotation, scale, proportions or curve, as "
        "Upper.rotation=30,Lower.proportions=[0.7,0.3].",
    )


@_group
class RockProperties:
    """Rock properties and volumes"""

    properties: list[str] | None = key(
        kinds.words,
        "Each facies' constants, as PERMX=1,100,PORO=0.1,0.25. Or logs, for porosity and "
        "permeability like the wells', which is the default on a field. Or none.",
    )
    rock: dict[str, Any] | None = key(
        kinds.table,
        "Those that vary within a facies: PORO={mean=[0.1,0.25],deviation=0.03,range=[900,5]}.",
    )
    net: list[str] | None = key(kinds.words, "The net facies. By default all but the shale.")
    channel: str | None = key(
        kinds.text, "The facies whose ends and junctions count. By default the commonest net one."
    )
    regions: Any = file(kinds.source, "A grid of region numbers, such as FIPNUM, for the volumes.")
    contact: float | dict[str, float] | None = key(
        kinds.number_or_table,
        "A fluid contact's depth, for the volumes above it. Or one for each region, or else zone: "
        "North=1700,South=1685.",
    )
    connected_to: list[str] | None = key(kinds.words, "The wells of the connected volume, or all.")


@_group
class Controls:
    """Controls. A model that is trained with one takes any other value of it"""

    rotation: Any = file(kinds.control, "Degrees clockwise about the vertical: a number or a map.")
    scale: Any = file(kinds.control, "A factor from 0.5 to 2, or X,Y[,Z] of them, or maps.")
    trend: Any = file(
        kinds.control,
        "A map, or an axis such as z or -y. Each place looks like the exemplar's of that value.",
    )
    exemplar_map: Any = file(
        kinds.control,
        "Which of several exemplars holds where, from 0: a number, a map or an axis. Fractions "
        "blend them, and so does a weight for each.",
    )


@_group
class Method:
    """The method"""

    preset: str | None = key(
        kinds.text,
        "multipass (a generator's default), fast (one pass, poor with wells; the default of pixel "
        "optimisation) or paper (Chan and Elsheikh's).",
    )
    passes: int | None = key(kinds.whole, "The generator's passes in sampling. Fewer are faster.")
    exemplar_trend: Any = file(
        kinds.control, "The trend over each exemplar: one of its variables, a map or an axis."
    )
    despeckle: int = key(kinds.whole, "Remove the bodies of fewer cells than this. 0 is off.", 0)


@_group
class LossSettings:
    """Settings of the loss and the optimiser. The preset gives their defaults"""

    steps: int | None = key(kinds.whole, "Optimisation steps. More take longer and fit better.")
    learning_rate: float | None = key(kinds.number, "The optimiser's step size.")
    encoder: str | None = file(
        kinds.text, f"How patches are compared: {', '.join(config.ENCODERS)}, or a run's folder."
    )
    code_size: int | None = key(kinds.whole, "That of randproj, pca or the autoencoder.")
    encoder_steps: int | None = key(kinds.whole, "Training steps of the autoencoder.")
    clipped_noise: bool | None = key(kinds.truth, "Clip the autoencoder's noisy patches.")
    border_weights: bool | None = key(kinds.truth, "Weigh the patches to keep the proportions.")
    encoder_weights: str | None = file(
        kinds.text, "For vgg or resnet: a .safetensors or .npz file, or a name on Hugging Face."
    )
    kernel: str | None = key(kinds.text, f"One of {', '.join(config.KERNELS)}.")
    alpha: float | None = key(kinds.number, "The rational quadratic kernel's alpha.")
    length_scale: float | None = key(kinds.number, "The kernel's, in the units of the codes.")
    estimator: str | None = key(kinds.text, "The form of the MMD: unbiased or biased.")
    patch_size: int | None = key(kinds.whole, "A patch's side, unless the encoder has its own.")
    patches: int | None = key(kinds.whole, "Patches drawn from each image at each step.")
    pattern_weight: float | None = key(kinds.number, "The weight of the small patterns.")
    topology_weight: float | None = key(kinds.number, "The weight of the Euler characteristic.")


@_group
class GeneratorSettings:
    """Settings of the generator. The preset gives their defaults"""

    effort: str | None = key(kinds.text, "quick, normal (a CPU's default) or high (a GPU's).")
    network: str | None = key(kinds.text, "The generator: unet, field or paper.")
    width: int | None = key(kinds.whole, "The generator's width in channels.")
    latent: int | None = key(kinds.whole, "Latents in each cell of field, or in all of paper.")
    batch: int | None = key(kinds.whole, "Images or windows in each training step.")
    temperature: float | None = key(kinds.number, "The entropy's weight: diversity against fit.")
    neighbours: int | None = key(kinds.whole, "The k of the nearest-neighbour entropy.")
    two_point_weight: float | None = key(kinds.number, "The weight of the two-point statistics.")


@_group
class Matching:
    """History matching"""

    observations: str | None = file(
        kinds.text,
        "A table of name, time, value and error, and perhaps x, y and z. A row without a value is "
        "only forecast.",
    )
    deck: str | None = file(kinds.text, "An Eclipse-format deck, for OPM Flow.")
    modflow: str | None = file(kinds.text, "Or the folder of a MODFLOW 6 simulation.")
    command: str | None = key(kinds.text, "Or any program: 'python model.py {grid} {table}'.")
    members: int = key(kinds.whole, "The realizations to match.", 16)
    budget: int | None = key(kinds.whole, "The simulator's runs in all. By default 200 a member.")
    factors: dict[str, Any] | None = key(
        kinds.table,
        "Properties to match too, with the factor that is one deviation: PERM.sand=2,PORO=1.1.",
    )
    radius: float | None = key(kinds.number, "How far an observation with a place reaches.")
    workers: int | None = key(kinds.whole, "The runs at a time. By default one for each core.")
    dask: str | None = key(kinds.text, "Run on this Dask scheduler: its address or its file.")
    timeout: float | None = key(kinds.number, "The seconds after which a run is stopped.")


@_group
class Validation:
    """Cross-validation"""

    runs: Any = file(kinds.sources, "The trained runs to rank. By default the study's own.")
    folds: int = key(kinds.whole, "Into how many parts the wells are dealt.", 5)
    fold_column: str | None = key(kinds.text, "A column of the wells that numbers your own folds.")


@_group
class Keys(
    Validation,
    Matching,
    GeneratorSettings,
    LossSettings,
    Method,
    Controls,
    RockProperties,
    Data,
    WellReading,
    Layout,
    Sections,
    Reading,
    Exemplars,
    Output,
):
    """All keys, each brought to its plain form and checked by itself.

    Attributes:
        study_file: The TOML file that it came from, if any.
        from_file: The keys whose values are that file's.
    """

    study_file: str | None = None
    from_file: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in KEYS:
            object.__setattr__(self, name, plain(name, getattr(self, name)))
        check_whole("samples", self.samples, 1)
        check_whole("members", self.members, 1)
        check_whole("seed", self.seed, 0)

    def given(self, *groups: type) -> dict[str, Any]:
        """The keys that differ from their defaults: those of some groups, or else all."""
        names = names_of(*groups) if groups else KEYS
        values = {name: getattr(self, name) for name in names}
        return {name: value for name, value in values.items() if not _is_default(name, value)}

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r:.200}" for name, value in self.given().items())
        return f"{type(self).__name__}({listed})"


KEYS = {field.name: field for field in dataclasses.fields(Keys) if field.metadata}


def names_of(*groups: Any) -> list[str]:
    """The keys of these groups."""
    return [field.name for group in groups for field in dataclasses.fields(group)]


def _is_default(name: str, value: Any) -> bool:
    return isinstance(value, str | int | float | None) and value == KEYS[name].default


def plain(name: str, value: Any) -> Any:
    """A key's value in the form of its kind. None, the word none and an empty list go without."""
    check_choice("A key of a study", name, KEYS)
    if isinstance(value, str) and not value.strip() and KEYS[name].default != "":
        raise GeommError(f"{name} is empty. Give it a value, or none to go without.")
    if isinstance(value, str) and value == "none" and name != "properties":
        return KEYS[name].default
    if value is None or (isinstance(value, str | list | tuple | dict) and not value):
        return KEYS[name].default
    try:
        value = KEYS[name].metadata["kind"](value)
        encoded(value, {})
    except (ValueError, TypeError) as error:
        raise GeommError(f"{name} cannot be {value!r:.80} ({error}).") from None
    return value
