"""Wells and samples: from a table's columns to coordinates and values."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from geomm.errors import GeommError
from geomm.io.archives import in_order
from geomm.io.files import PathLike, local
from geomm.io.lattices import plain_name, role
from geomm.io.nodata import mark_no_data
from geomm.io.tables import EXCEL, Table, parse_table, sheet_rows, with_header
from geomm.io.text import Row, read_text, reading, to_number

_HEIGHT = "(depth|md|tvd(ss)?|z|elev(ation)?)?"
_ROLES = {
    "well": r"well(name|id|no)?|name|borehole(id|name)?|hole(id)?|bhid|uwi",
    "label": r"|id|index|no|unnamed\d*",
    "top": f"{_HEIGHT}(from|top){_HEIGHT}",
    "base": f"{_HEIGHT}(to|base|bot(tom)?){_HEIGHT}",
}
_LISTED = 16
_FACIES = re.compile(r".*(facies|lith|rock|soil|class|code|value|material|category).*")
_GENERIC = re.compile(r"(col(umn)?|var(iable)?|v|field|unnamed)?\d*")
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|mean|average|count|min(imum)?|max(imum)?", re.IGNORECASE
)


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Values measured at points, or over vertical intervals.

    Attributes:
        coordinates: (n, 2) or (n, 3) world coordinates in the order x, y, z. z runs upward.
        values: (n,), or (n, variables). NaN marks a value that was not measured.
        names: The name of each variable, if known.
        lines: The line of the file that each point came from, for messages.
        wells: The name of each point's well. Without names, points of one x and y are one well.
        thickness: (n,) how far each value holds downward from its point.
        notes: How a file was read.
    """

    coordinates: np.ndarray
    values: np.ndarray
    names: tuple[str, ...] = ()
    lines: tuple[int, ...] = ()
    wells: tuple[str, ...] = ()
    thickness: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        where = np.asarray(self.coordinates, float)
        values: np.ndarray = np.ma.filled(np.ma.asarray(self.values, float), np.nan)
        if where.shape[1:] not in ((2,), (3,)) or values.shape[:1] != where.shape[:1]:
            raise GeommError(
                f"Points need (n, 2) or (n, 3) coordinates and n values, not {where.shape} "
                f"and {values.shape}."
            )
        if len(self.wells) not in (0, len(where)):
            raise GeommError(f"Give a well for each of {len(where)} points, not {len(self.wells)}.")
        if self.thickness is not None:
            thickness = np.asarray(self.thickness, float)
            if (
                thickness.shape != (len(where),)
                or where.shape[1] != 3
                or not (thickness >= 0).all()
            ):
                raise GeommError("Intervals need a z and a thickness of 0 or more for each point.")
            object.__setattr__(self, "thickness", thickness)
        object.__setattr__(self, "wells", tuple(map(str, self.wells)))
        object.__setattr__(self, "coordinates", where)
        object.__setattr__(self, "values", values)

    def describe(self) -> str:
        """The count, the extent, each variable's values and the notes, for the user."""
        ends = zip("xyz", self.coordinates.min(axis=0), self.coordinates.max(axis=0), strict=False)
        lines = [", ".join(f"{axis} from {low:.12g} to {high:.12g}" for axis, low, high in ends)]
        for name, column in zip(
            self.names, self.values.reshape(len(self.values), -1).T, strict=False
        ):
            levels = [f"{level:.12g}" for level in np.unique(column[~np.isnan(column)])]
            few = len(levels) <= _LISTED
            lines.append(
                f"{name}: {', '.join(levels) if few else f'from {levels[0]} to {levels[-1]}'}"
            )
        kind = "points" if self.thickness is None else "intervals"
        wells = f" in {len(set(self.wells)):,} well(s)" * bool(self.wells)
        return "\n  ".join([f"{len(self.values):,} {kind}{wells}", *lines, *self.notes])


def _role(name: str) -> str:
    found = (key for key, names in _ROLES.items() if re.fullmatch(names, plain_name(name)))
    return next(found, role(name) if role(name) not in tuple("ijk") else "")


def _named(table: Table, columns: Sequence[str]) -> Table:
    """With the user's names, or for three or four unnamed columns x, y, [z,] value."""
    if not table.rows:
        raise GeommError("it holds no points.")
    width = max(
        max((i + 1 for i, c in enumerate(cells) if c), default=0) for _, cells in table.rows
    )
    if columns:
        if len(columns) != width:
            raise GeommError(f"it has {width} columns, and --columns names {len(columns)}.")
        return table._replace(names=list(columns))
    if width in (3, 4) and all(_GENERIC.fullmatch(plain_name(name)) for name in table.names):
        names = [*"xyz"[: width - 1], "value"]
        note = (
            f"its columns have no names, and are taken as {', '.join(names)}; --columns names them"
        )
        return Table(names, table.rows, (*table.notes, note))
    roles = [_role(name) for name in table.names]
    for axis in ("x", "y", "z", "depth", "top", "base"):
        if roles.count(axis) > 1 or (axis in "xy" and axis not in roles):
            raise GeommError(
                f"it needs one column named {axis}, and has "
                f"{', '.join(table.names) or 'no names'}. "
                "Name them all with --columns, such as well,x,y,z,facies."
            )
    return table


def _data_rows(table: Table, roles: list[str], notes: list[str]) -> list[Row]:
    """Without a row of units below the names, or rows of totals."""
    rows, x = [], roles.index("x")
    width = max(i for i, name in enumerate(table.names) if name) + 1
    for position, (number, cells) in enumerate(table.rows):
        words = [cell.rstrip(":") for cell in cells if cell and to_number(cell) is None]
        if not position and words and len(words) == sum(map(bool, cells)):
            notes.append(f"line {number} holds units, and is skipped")
        elif words and _SUMMARY.fullmatch(words[0]) and cells.index(next(filter(None, cells))) <= x:
            notes.append(f"line {number} ({words[0]}) is a summary, and is skipped")
        elif len(cells) < width or any(cells[len(table.names) :]):
            raise GeommError(f"expected {width} values on line {number} but found {len(cells)}.")
        else:
            rows.append((number, cells))
    if not rows:
        raise GeommError("it holds no points.")
    return rows


def _legend_advice(texts: list[str], legend: dict[str, float]) -> str:
    names = sorted({text.lower() for text in texts if to_number(text) is None} - set(legend))
    listed = ", ".join(name[:40] for name in names[:12]) + ", …" * (len(names) > 12)
    return f" Give --legend, as in sand=1,shale=0, with a code for: {listed}."


def _numbers(
    rows: list[Row], column: int, name: str, legend: dict[str, float], finite: bool
) -> np.ndarray:
    found = np.empty(len(rows))
    for index, (number, cells) in enumerate(rows):
        value = legend.get(cells[column].lower(), to_number(cells[column]))
        if value is None or (finite and not np.isfinite(value)):
            advice = "" if finite else _legend_advice([cells[column] for _, cells in rows], legend)
            raise GeommError(f"line {number} has {cells[column][:40]!r} for {name}.{advice}")
        found[index] = value
    return found


def _heights(
    place: dict[str, np.ndarray], notes: list[str]
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """z, upward, if there is one, and the thickness of intervals. Depths count down from z or 0."""
    datum = "z" if "z" in place else "z = 0"
    if ("top" in place) != ("base" in place):
        raise GeommError("an interval needs both its ends, as from and to, or top and base.")
    if "top" in place:
        thickness = place["base"] - place["top"]
        if (thickness > 0).any() and (thickness < 0).any():
            raise GeommError("some of its intervals run downward and some upward.")
        if (thickness < 0).any():
            notes.append("intervals between elevations")
            return [place["top"]], -thickness
        notes.append(f"intervals between depths, downward from {datum}")
        return [place.get("z", 0) - place["top"]], thickness
    # A z that stays the same down a well is that of its head.
    plan = place["x"] + 1j * place["y"]
    heads = len(np.unique(place.get("z", 0))) <= len(np.unique(plan)) < len(plan)
    if "depth" in place and ("z" not in place or heads):
        notes.append(f"depth counts downward from {datum}")
        return [place.get("z", 0) - place["depth"]], None
    notes += ["z is used, and not the depth"] * ("depth" in place)
    return [place["z"]] if "z" in place else [], None


def _from_table(table: Table, legend: dict[str, float], columns: Sequence[str]) -> Points:
    table = _named(table, columns)
    names, roles, notes = table.names, [_role(name) for name in table.names], list(table.notes)
    rows, measured = _data_rows(table, roles, notes), []
    for i in (i for i, own in enumerate(roles) if not own):
        texts = [cells[i] for _, cells in rows if cells[i]]
        if _FACIES.fullmatch(plain_name(names[i])) or any(
            t.lower() in legend or to_number(t) is not None for t in texts
        ):
            measured.append(i)
        elif texts:
            notes.append(
                f"the column {names[i]} holds text, and is not used; --legend gives it codes"
            )
            warnings.warn(f"Among the wells, {notes[-1]}.", stacklevel=4)
    if not measured:
        raise GeommError(
            "it has no column of numbers beside the coordinates. For names, give --legend."
        )
    place = {
        own: _numbers(rows, i, names[i], {}, True)
        for i, own in enumerate(roles)
        if own not in ("", "well", "label")
    }
    values = np.stack(
        [mark_no_data(_numbers(rows, i, names[i], legend, False)) for i in measured], 1
    )
    if empty := int(np.isnan(values).all(axis=1).sum()):
        notes.append(f"{empty:,} row(s) have no value, and are skipped")
    z, thickness = _heights(place, notes)
    used = ", ".join(
        f"{names[i]} as {own}" for i, own in enumerate(roles) if own not in ("", "label")
    )
    return Points(
        np.stack([place["x"], place["y"], *z], axis=1),
        values[:, 0] if len(measured) == 1 else values,
        tuple(names[i] for i in measured),
        tuple(number for number, _ in rows),
        tuple(cells[roles.index("well")] for _, cells in rows) if "well" in roles else (),
        thickness,
        (used, *notes),
    )


def _joined(parts: dict[str, Points]) -> Points:
    """The wells of a folder, with NaN for a log that one of them lacks."""
    if len({(p.coordinates.shape[1], p.thickness is None) for p in parts.values()}) > 1:
        raise GeommError("its files differ in having a z, or intervals.")
    names = list(dict.fromkeys(name for part in parts.values() for name in part.names))
    tables = [np.full((len(part.values), len(names)), np.nan) for part in parts.values()]
    for table, part in zip(tables, parts.values(), strict=True):
        table[:, [names.index(name) for name in part.names]] = part.values.reshape(len(table), -1)
    values, thicknesses = (
        np.concatenate(tables),
        [p.thickness for p in parts.values() if p.thickness is not None],
    )
    return Points(
        np.concatenate([part.coordinates for part in parts.values()]),
        values[:, 0] if len(names) == 1 else values,
        tuple(names),
        sum((part.lines for part in parts.values()), ()),
        tuple(w or name for name, p in parts.items() for w in p.wells or [""] * len(p.values)),
        np.concatenate(thicknesses) if thicknesses else None,
        (f"{len(parts)} files", *dict.fromkeys(note for p in parts.values() for note in p.notes)),
    )


def read_points(
    path: PathLike, *, legend: Mapping[str, float] | None = None, columns: Sequence[str] = ()
) -> Points:
    """Read a table, a GSLIB point set, an Excel sheet, a LAS or RMS well, or a folder of them.

    Args:
        path: The file, with columns x, y, [z or depth or from and to,] and one or more values.
        legend: The code of each facies that the file gives by name.
        columns: A name for every column, in place of the file's.
    """
    codes = {str(name).strip().lower(): float(code) for name, code in (legend or {}).items()}
    with local(path) as file, reading(file):
        if file.is_dir():
            return _joined(
                {f.name: read_points(f, legend=legend, columns=columns) for f in in_order(file)}
            )
        excel = file.suffix.lower() in EXCEL
        table = with_header(*sheet_rows(file)) if excel else parse_table(read_text(file))
        return _from_table(
            table, codes, columns.split(",") if isinstance(columns, str) else columns
        )
