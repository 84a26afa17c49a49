"""The description of a geology by its bodies, checked when it is made."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from geomm.errors import GeommError, check_choice, check_whole


class Kind(NamedTuple):
    """What a kind of bodies is made of, and its usual sizes.

    Attributes:
        dimensions: Those that it takes beside the `width`, `thickness` and `angle`.
        cells_wide, layers_thick: The size of a body that is given none.
        widths_long: Its length or wavelength, by which an exemplar's size goes.
    """

    facies: tuple[str, ...]
    proportions: tuple[float, ...]
    dimensions: tuple[str, ...]
    cells_wide: int
    layers_thick: int
    widths_long: int


_RIVER = ("shale", "channel", "bar", "splay", "plug")
_SHORE = ("offshore", "lower shoreface", "upper shoreface")
KINDS = {
    "channels": Kind(
        ("shale", "channel", "levee", "splay"),
        (0.6, 0.25, 0.1, 0.05),
        ("proportions", "wavelength", "sinuosity"),
        *(8, 4, 10),
    ),
    "lobes": Kind(("shale", "lobe", "fringe"), (0.7, 0.3), ("proportions", "length"), 24, 4, 2),
    "belts": Kind(_RIVER, (), ("net_to_gross", "sinuosity"), 6, 4, 4),
    "deltas": Kind(_RIVER[:3], (), ("sinuosity",), 6, 4, 4),
    "shoreface": Kind(_SHORE, (0.3, 0.35, 0.35), ("proportions", "length"), 24, 6, 4),
    "sheets": Kind(("shale", "sheet"), (0.7, 0.3), ("proportions", "length"), 48, 2, 1),
    "streaks": Kind(("sand", "cement"), (0.95, 0.05), ("proportions", "length"), 10, 1, 1),
}
# The kinds that any other may have laid over it.
OVERLAYS = ("sheets", "streaks")
_LIMITS = {"sinuosity": (1, 3), "net_to_gross": (0.02, 0.8)}


@dataclasses.dataclass(frozen=True)
class Bodies:
    """A geology by its dimensions. As the exemplar of `train`, it is drawn afresh again and again.

    Args:
        kind: "channels", "lobes", "belts", "deltas", "shoreface", "sheets" or "streaks".
        width, thickness, wavelength, length: Those of a mean body, in metres.
        sinuosity: A channel's length over that of its valley.
        proportions: Those of the kind's facies, or of the first two or more.
        angle: The direction of the bodies, in degrees clockwise from x.
        seed: That of the drawings.
        net_to_gross: The share of a belt that is neither shale nor plug.
        sheets, streaks: The share of such bodies to lay over the others, or a dictionary of that
            `proportion` and their dimensions. Each is one more facies.
        names, codes: Your own for each facies. Facies with the same name become one.
    """

    kind: str = "channels"
    width: float | None = None
    thickness: float | None = None
    wavelength: float | None = None
    length: float | None = None
    sinuosity: float | None = None
    proportions: Sequence[float] | None = None
    angle: float = 0.0
    seed: int = 0
    net_to_gross: float | None = None
    sheets: float | Mapping[str, float] | None = None
    streaks: float | Mapping[str, float] | None = None
    names: Sequence[str] | None = None
    codes: Sequence[int] | None = None

    def __post_init__(self) -> None:
        check_choice("The kind of bodies", self.kind, KINDS)
        check_whole("seed", self.seed, 0)
        for name in ("wavelength", "length", "sinuosity", "proportions", "net_to_gross"):
            if getattr(self, name) is not None and name not in self.usual.dimensions:
                taken = ", ".join(self.usual.dimensions)
                raise GeommError(f"{self.kind.capitalize()} have no {name}, but {taken}.")
        for name in ("width", "thickness", "wavelength", "length", "angle", *_LIMITS):
            self._check_number(name)
        if self.kind == "deltas" and self.angle:
            raise GeommError("Deltas run along x. Turn them with a rotation, and lay their trend.")
        if self.usual.proportions:
            object.__setattr__(self, "proportions", self._checked_proportions())
        self._check_legend()

    def _check_number(self, name: str) -> None:
        value = getattr(self, name)
        if value is None and name != "angle":
            return
        least = -math.inf if name == "angle" else 0
        if not (isinstance(value, numbers.Real) and least < float(value) < math.inf):
            above = " above 0" * (name != "angle")
            raise GeommError(f"The bodies' {name} is a number{above}, not {value!r}.")
        low, high = _LIMITS.get(name, (least, math.inf))
        if not low <= float(value) <= high:
            raise GeommError(f"The {name} is from {low} to {high}, not {value}.")

    def _checked_proportions(self, tolerance: float = 0.011) -> tuple[float, ...]:
        is_given = self.proportions is not None and np.size(self.proportions)
        given: Any = self.proportions if is_given else self.usual.proportions
        shares = np.ravel(given)
        is_list = shares.dtype.kind in "iuf" and 2 <= len(shares) <= len(self.usual.facies)
        if not is_list or not (
            shares.min() >= 0 < shares[:2].min() and abs(shares.sum() - 1) <= tolerance
        ):
            raise GeommError(
                f"The bodies' proportions are those of {', '.join(self.usual.facies)}, or of the "
                f"first two or more. They sum to 1, unlike {self.proportions}."
            )
        return tuple((shares / shares.sum()).tolist())

    def _check_legend(self) -> None:
        facies = self.facies
        for key, kind in (("names", str), ("codes", numbers.Integral)):
            given = getattr(self, key)
            is_list = isinstance(given, list | tuple | np.ndarray) and len(given) == len(facies)
            if given is not None and not (is_list and all(isinstance(v, kind) for v in given)):
                what = "whole numbers" if key == "codes" else "texts"
                raise GeommError(
                    f"The bodies' {key} are {len(facies)} {what}, for {', '.join(facies)}. "
                    f"They are not {given!r}."
                )
        pairs = set(self.legend)
        if not len(pairs) == len(dict(pairs)) == len({name for _, name in pairs}) > 1:
            raise GeommError(
                "The bodies need two or more facies, each with one name and one code, not "
                f"{', '.join(f'{name}={code}' for code, name in self.legend)}."
            )

    @classmethod
    def of(cls, kind: str, dimensions: Mapping[str, Any]) -> "Bodies":
        """From the user's own names."""
        for name in dimensions:
            check_choice("A dimension", name, [f.name for f in dataclasses.fields(cls)][1:])
        return cls(kind, **dimensions)

    @property
    def usual(self) -> Kind:
        """That which holds for its kind."""
        return KINDS[self.kind]

    @property
    def overlays(self) -> list["Bodies"]:
        """Any sheets and streaks, in the order in which they are laid over the rest."""
        overlays = []
        for kind in OVERLAYS:
            if (given := getattr(self, kind)) is not None:
                table = dict(given) if isinstance(given, Mapping) else {"proportion": given}
                for name in table:
                    allowed = ("proportion", "width", "length", "thickness", "angle")
                    check_choice(f"A dimension of the {kind}", name, allowed)
                share = table.pop("proportion", None)
                if not (isinstance(share, float) and 0 < share <= 0.5):
                    raise GeommError(f"The {kind} need a proportion of up to 0.5, not {share!r}.")
                overlays.append(Bodies.of(kind, table | {"proportions": (1 - share, share)}))
        return overlays

    @property
    def facies(self) -> tuple[str, ...]:
        """The usual names of all that it draws."""
        own = self.usual.facies[: len(self.proportions or self.usual.facies)]
        return (*own, *(overlay.usual.facies[1] for overlay in self.overlays))

    @property
    def legend(self) -> list[tuple[int, str]]:
        """The code and the name of each of those. Codes count up through the distinct names."""
        names = list(self.facies if self.names is None else self.names)
        codes = map(list(dict.fromkeys(names)).index, names) if self.codes is None else self.codes
        if self.names is None and self.codes is not None:  # One code has its first facies' name.
            names = [names[list(self.codes).index(code)] for code in self.codes]
        return list(zip(map(int, codes), names, strict=True))
