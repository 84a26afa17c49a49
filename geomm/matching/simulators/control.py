"""Where a realization's properties go in a deck, so that they control all that they should.

A property takes the place of the deck's array, so the deck's COPY and MULTIPLY still act on it. The
permeabilities that are not supplied follow PERMX in the deck's own ratio, and so do the wells'
connection factors. Anything else that would override a property is refused.
"""

import dataclasses
import fnmatch
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from geomm.errors import GeommError
from geomm.grid import Shape
from geomm.io import decks, grdecl
from geomm.io.decks import Edit, Keyword
from geomm.io.text import to_number

# Arrays are (k, j, i) here, as the deck has them.
Arrays = Mapping[str, np.ndarray]
PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
# What the simulator works out from properties, unless the deck sets it.
_DERIVED = {f"TRAN{axis}": (*PERMEABILITIES, "NTG") for axis in "XYZ"} | {"PORV": ("PORO", "NTG")}
# The items of COMPDAT with the connection factor and the Kh, and that with the direction.
_FACTORS, _DIRECTION = (7, 9), 12


class Array(NamedTuple):
    """A keyword that holds a supplied property, times a ratio in each cell."""

    name: str
    source: str
    ratio: np.ndarray | float = 1.0

    def text(self, supplied: Arrays) -> str:
        return grdecl.array_text(self.name, supplied[self.source] * self.ratio)


class Connection(NamedTuple):
    """A record of COMPDAT for one cell. Its factors go with each property's ratio to a power."""

    items: list[str]
    cell: tuple[int, ...]
    powers: list[tuple[str, float, float]]

    def text(self, supplied: Arrays) -> str:
        ratios = [(supplied[name][self.cell] / own) ** power for name, own, power in self.powers]
        scale = np.nan_to_num(np.prod(ratios), nan=1)
        items = list(self.items)
        for index in (index for index in _FACTORS if _is_positive(items[index])):
            items[index] = f"{to_number(items[index]) * scale:.9g}"
        return _record(items)


Part = str | Array | Connection


def _is_positive(item: str) -> bool:
    return (to_number(item) or 0) > 0


def _record(items: Sequence[str]) -> str:
    words = (
        item if i and to_number(item) is not None else f"'{item}'" for i, item in enumerate(items)
    )
    return " ".join(word or "1*" for word in words) + " /\n"


def end_of(section: str, keywords: Sequence[Keyword]) -> int:
    """The number of the first keyword after a section."""
    later = (*decks.SECTIONS[decks.SECTIONS.index(section) + 1 :], "END")
    return next((i for i, keyword in enumerate(keywords) if keyword.name in later), len(keywords))


@dataclasses.dataclass
class Control:
    """The parts of a deck in which these properties are supplied. `active` is (k, j, i) too."""

    keywords: list[Keyword]
    edits: list[Edit]
    names: Sequence[str]
    active: np.ndarray

    def __post_init__(self) -> None:
        self.shape: Shape = self.active.shape
        self._before: dict[int, list[Array]] = {}
        self._replaced: set[int] = set()
        # For each property, the edits that give the deck's own values in its place.
        self._own: dict[str, list[Edit]] = {}
        self._check_derived()
        for name in self.names:
            self._place(name)
        if "PERMX" in self.names:
            for name in PERMEABILITIES:
                self._follow(name)

    def _check_derived(self) -> None:
        for edit in self.edits:
            lost = [name for name in _DERIVED.get(edit.target, ()) if name in self.names]
            is_barrier = edit.name == "EQUALS" and to_number(edit.argument) == 0
            if lost and edit.assigns and not is_barrier:
                raise GeommError(
                    f"it sets {edit.target} itself, so a realization's {lost[0]} would have no "
                    "effect there. Take that out, or turn it into a multiplier."
                )

    def _insert(self, number: int, array: Array) -> None:
        self._before.setdefault(number, []).append(array)

    def _place(self, name: str) -> None:
        """In the place of its array. One that has none comes after whatever defines it."""
        setting = [edit for edit in self.edits if edit.target == name and edit.assigns]
        listed = [edit for edit in setting if edit.name == name]
        if not (whole := [edit for edit in listed if edit.box == decks.whole_box(self.shape)]):
            return self._place_after_definitions(name)
        for edit in (e for e in setting if e.number > whole[-1].number and e.name != name):
            raise GeommError(
                f"after its array of {name}, its {edit.name} sets {name} again, and would override "
                "the realization. Take that out, or turn it into a multiplier."
            )
        for edit in whole:
            self._insert(edit.number, Array(name, name))
        self._replaced |= {edit.number for edit in listed}
        self._own[name] = listed

    def _place_after_definitions(self, name: str) -> None:
        """Before each keyword that reads it, and at the end, unless it is in place by then."""
        section = "REGIONS" if name in grdecl.REGION_KEYWORDS else "GRID"
        has_section = any(keyword.name == section for keyword in self.keywords)
        if not has_section or name not in (*grdecl.GRID_KEYWORDS, *grdecl.REGION_KEYWORDS):
            raise GeommError(f"it has no array {name} to replace.")
        end = end_of(section, self.keywords)
        places, is_placed = [], False
        for edit in (edit for edit in self.edits if edit.number < end):
            if edit.source == name != edit.target and not is_placed:
                places.append(edit.number)
                is_placed = not any(
                    e.number == edit.number and e.target == name for e in self.edits
                )
            elif edit.target == name and edit.assigns:
                is_placed = False
        places += [] if is_placed else [end]
        for number in dict.fromkeys(places):
            self._insert(number, Array(name, name))
        self._own[name] = [edit for edit in self.edits if edit.number < places[-1]]

    def _is_derived(self, name: str, number: int) -> bool:
        """Whether an array holds nothing but what is supplied, before this keyword."""
        if name in self.names:
            return any(
                at <= number and name in [a.name for a in each] for at, each in self._before.items()
            )
        setting = [e for e in self.edits if e.target == name and e.assigns and e.number <= number]
        others = (e for e in setting if e.number < number or e.source in self.names)
        return bool(setting) and all(
            e.source and self._is_derived(e.source, e.number) for e in others
        )

    def _own_values(self, name: str, dependent: str) -> np.ndarray:
        values = decks.evaluate(self._own[name], name, self.shape)
        if values is None:
            raise GeommError(f"it has {dependent}, and no {name} of its own to relate that to.")
        return values

    def _follow(self, name: str) -> None:
        """Give a permeability that the deck defines by itself its own ratio to PERMX."""
        end = end_of("GRID", self.keywords)
        if name in self.names or self._is_derived(name, end):
            return
        if (own := decks.evaluate(self.edits, name, self.shape)) is None:
            return
        with np.errstate(all="ignore"):
            ratio = own / self._own_values("PERMX", f"a {name} that is not supplied")
        if not (known := np.isfinite(ratio)).any():
            raise GeommError(f"its {name} has no ratio to its PERMX. Supply {name} too.")
        self._insert(end, Array(name, "PERMX", np.where(known, ratio, np.median(ratio[known]))))

    def _connections(
        self, items: list[str], heads: dict[str, list[str]], own: dict[str, np.ndarray]
    ) -> Iterator[Connection]:
        """One for each well and layer of a record. Flow across the hole counts, as for Peaceman."""
        axis = items[_DIRECTION].upper() or "Z"
        across = [
            name if name in self.names else "PERMX" for name in PERMEABILITIES if name[-1] != axis
        ]
        powers = [(name, 0.5) for name in across] + [("NTG", 1.0)] * (axis == "Z")
        powers = [(name, power) for name, power in powers if name in self.names]
        for name in {name for name, _ in powers} - set(own):
            is_unset = name == "NTG" and not any(edit.target == name for edit in self._own[name])
            own[name] = (
                np.ones(self.shape)
                if is_unset
                else self._own_values(name, "connection factors in COMPDAT")
            )
        if not (wells := fnmatch.filter(heads, items[0])):
            raise GeommError(f"its COMPDAT gives factors to {items[0]}, which names no well.")
        for well in wells:
            column = [
                given if _is_positive(given) else head
                for given, head in zip(items[1:3], heads[well], strict=False)
            ]
            i, j, top, base = (int(to_number(item) or 0) for item in (*column, *items[3:5]))
            for k in range(top, base + 1):
                cell = (k - 1, j - 1, i - 1)
                if not all(0 <= index < n for index, n in zip(cell, self.shape, strict=True)):
                    raise GeommError(f"its COMPDAT opens {well} outside the grid.")
                if self.active[cell] and (zero := [n for n, _ in powers if not own[n][cell] > 0]):
                    raise GeommError(
                        f"its COMPDAT gives {well} a connection factor where its own {zero[0]} is "
                        "0, so that cannot follow the realization. Leave it to its default."
                    )
                scaling = [(name, float(own[name][cell]) or 1, power) for name, power in powers]
                yield Connection([well, *column, str(k), str(k), *items[5:]], cell, scaling)

    def parts(self) -> Iterator[Part]:
        """The whole deck."""
        box = ""
        heads: dict[str, list[str]] = {}
        own: dict[str, np.ndarray] = {}
        flows = set(self.names) & {*PERMEABILITIES, "NTG"}
        for number, keyword in enumerate(self.keywords):
            text = keyword.line + keyword.body
            if number in self._before:
                yield "ENDBOX\n" if box else ""
                yield from self._before[number]
                yield "" if keyword.name in decks.SECTIONS else box
            if keyword.name in ("BOX", "ENDBOX", *decks.SECTIONS):
                box = text if keyword.name == "BOX" else ""
            if keyword.name == "WELSPECS":
                heads |= {record[0]: record[2:4] for record in keyword.records}
            if keyword.name == "WELPI" and flows:
                raise GeommError("its WELPI fixes wells' productivity, whatever the realization.")
            if keyword.name == "COMPDAT" and flows:
                yield "COMPDAT\n"
                for items in (
                    record + [""] * (_DIRECTION + 1 - len(record)) for record in keyword.records
                ):
                    is_fixed = any(_is_positive(items[index]) for index in _FACTORS)
                    yield from (
                        self._connections(items, heads, own) if is_fixed else [_record(items)]
                    )
                yield "/\n"
            elif number not in self._replaced:
                yield text
