"""Wells and samples as points, from any files of them."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from geomm.errors import GeommError
from geomm.io.archives import in_order
from geomm.io.delimited import EXCEL
from geomm.io.files import PathLike, local
from geomm.io.text import read_text, reading
from geomm.io.wells.frames import Frame, frame_of, join_logs, place_logs, to_one_unit
from geomm.io.wells.tables import is_las, parse_las, parse_table, workbook_tables
from geomm.io.wells.well import Samples

_LISTED, _LISTED_LINES = 16, 8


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
        legends: The name of each code, for the variables that have those, by their names.
        unit: That of z, "m" or "ft", if it is known.
        lengths: (n,) how far each interval runs along its well, if not its thickness.
        recoded: The variables whose codes the user gave by a legend, and which count as they are.
        plan_unit: That of x and y, if it is known. Without it they are in the grid's.
        units: That of each variable that has one, by its name, such as "mD", "%" or "m/s".
        cells: (n, 3) the simulator's I, J and K of each point of a blocked well, or NaN.
    """

    coordinates: np.ndarray
    values: np.ndarray
    names: tuple[str, ...] = ()
    lines: tuple[int, ...] = ()
    wells: tuple[str, ...] = ()
    thickness: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    legends: Mapping[str, Mapping[float, str]] | None = None
    unit: str = ""
    lengths: np.ndarray | None = None
    recoded: tuple[str, ...] = ()
    plan_unit: str = ""
    units: Mapping[str, str] | None = None
    cells: np.ndarray | None = None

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
        if self.lengths is not None and (self.thickness is None or len(self.lengths) != len(where)):
            raise GeommError("Give a length for each interval.")
        object.__setattr__(self, "wells", tuple(map(str, self.wells)))
        object.__setattr__(self, "coordinates", where)
        object.__setattr__(self, "values", values)

    @property
    def bases(self) -> np.ndarray:
        """The coordinates of the lower ends."""
        if self.thickness is None:
            return self.coordinates
        return self.coordinates - np.outer(self.thickness, (0, 0, 1))

    def describe(self) -> str:
        """The count, the extent, each variable's values and the notes, for the user."""
        ends = zip("xyz", self.bases.min(axis=0), self.coordinates.max(axis=0), strict=False)
        lines = [", ".join(f"{axis} from {low:.10g} to {high:.10g}" for axis, low, high in ends)]
        lines[0] += f" {self.unit}" * bool(self.unit)
        for name, column in zip(
            self.names, self.values.reshape(len(self.values), -1).T, strict=False
        ):
            legend = (self.legends or {}).get(name, {})
            distinct = np.unique(column[~np.isnan(column)])
            levels = [f"{level:.12g} {legend.get(level, '')}".strip() for level in distinct]
            few = len(levels) <= _LISTED
            listed = ", ".join(levels) if few else f"from {levels[0]} to {levels[-1]}"
            lines.append(f"{name}: {listed}")
        kind = "points" if self.thickness is None else "intervals"
        wells = f" in {len(set(self.wells)):,} well(s)" * bool(self.wells)
        return "\n  ".join([f"{len(self.values):,} {kind}{wells}", *lines, *self.notes])


def _lines(frame: Frame, rows: np.ndarray) -> str:
    listed = ", ".join(map(str, frame.lines[rows][:_LISTED_LINES]))
    return f"line {listed}{', …' * (int(rows.sum()) > _LISTED_LINES)}"


def _values(
    frame: Frame, samples: Samples, names: list[str], axes: int, title: str
) -> tuple[np.ndarray, ...]:
    """Each sample's values, and which samples have a place. A value without one is refused."""
    if not frame.values:
        raise GeommError(
            "it has no column of numbers beside the coordinates. For names, give a `legend`."
        )
    absent = np.full(len(frame.lines), np.nan)
    values = np.stack([frame.values.get(name, absent) for name in names], axis=1)
    if (empty := np.isnan(values).all(axis=1)).any():
        where = f"{_lines(frame, empty)}{title}"
        frame.notes.append(f"{empty.sum():,} row(s) have no value, and are skipped: {where}")
    placed = np.isfinite(samples.points[:, :axes].sum(axis=1) + samples.thickness)
    lost = np.isin(np.arange(len(values)), samples.rows[~placed]) & ~empty
    if lost.any():
        raise GeommError(f"{_lines(frame, lost)}{title} has a value, but no whole place.")
    return values[samples.rows[placed]], placed


def _legends(frames: list[Frame]) -> dict[str, dict[float, str]]:
    """The names of the codes, on which the files have to agree."""
    legends: dict[str, dict[float, str]] = {}
    for name, frame_legend in (
        (name, frame_legend)
        for frame in frames
        for name, frame_legend in frame.legends.items()
        if frame_legend
    ):
        codes = {label.lower(): code for code, label in legends.setdefault(name, {}).items()}
        if clashes := [
            label for code, label in frame_legend.items() if codes.get(label.lower(), code) != code
        ]:
            raise GeommError(
                f"its files give {clashes[0]} different codes in {name}. Give a `legend`."
            )
        legends[name] = frame_legend | legends[name]
    return legends


def _points(frames: dict[str, Frame]) -> Points:
    """NaN stands for a log that one of the tables lacks."""
    unit, is_of_plan = to_one_unit(list(frames.values()))
    logs = place_logs(frames)
    log_units = join_logs([frame for frame, _ in logs])
    names = list(log_units)
    axes = {2 if np.isnan(samples.points[:, 2]).all() else 3 for _, samples in logs}
    if len(axes) > 1:
        raise GeommError("its files differ in having a z or a depth.")
    parts = []
    titles = {id(frame): name for name, frame in frames.items() if len(frames) > 1}
    for frame, samples in logs:
        title = titles.get(id(frame), "")
        values, placed = _values(frame, samples, names, min(axes), f" of {title}" * bool(title))
        rows = samples.rows[placed]
        wells = frame.wells
        wells = np.where(wells == "", title, wells)
        points = samples.points[placed, : min(axes)]
        thickness = samples.thickness[placed]
        lengths = samples.lengths[placed]
        cells = np.full((len(rows), 3), np.nan) if frame.cells is None else frame.cells[rows]
        parts.append((points, values, frame.lines[rows], wells[rows], thickness, lengths, cells))
    columns = map(np.concatenate, zip(*parts, strict=True))
    points, values, lines, wells, thickness, lengths, cells = columns
    if not len(points):
        raise GeommError("it holds no points.")
    notes = [f"{len(frames)} tables"] * (len(frames) > 1)
    notes += dict.fromkeys(note for frame in frames.values() for note in frame.notes)
    return Points(
        points,
        values[:, 0] if len(names) == 1 else values,
        tuple(names),
        tuple(lines.tolist()),
        tuple(wells) if any(wells) else (),
        thickness if thickness.any() else None,
        tuple(notes),
        _legends([frame for frame, _ in logs]),
        unit,
        lengths if thickness.any() else None,
        tuple(name for name in names if any(name in frame.recoded for frame, _ in logs)),
        unit if is_of_plan else "",
        {name: stated for name, stated in log_units.items() if stated} or None,
        None if np.isnan(cells).all() else cells,
    )


def read_points(
    path: PathLike | Sequence[PathLike],
    *,
    legend: Mapping[str, float] | None = None,
    columns: Sequence[str] = (),
) -> Points:
    """Read tables, GSLIB point sets, Excel sheets, and LAS or RMS wells.

    Args:
        path: A file, a folder or a list of those. Tables of the wells' heads and surveys are
            joined to those of their logs by name. docs/wells.md lists the columns.
        legend: The code of each facies that the files give by name.
        columns: A name for every column, with "-" for one to drop. Or else changes by name, as
            "TVD_m=depth" and "Zone=".
    """
    codes = {str(name).strip().lower(): float(code) for name, code in (legend or {}).items()}
    columns = columns.split(",") if isinstance(columns, str) else columns
    frames = {}
    sources = list(path) if isinstance(path, list | tuple) else [path]
    for source in sources:
        with local(source) as given:  # type: ignore[arg-type]
            with reading(given):
                files = in_order(given) if given.is_dir() else [given]
            for file in files:
                with reading(file):
                    if file.suffix.lower() in EXCEL:
                        tables = {f"{file.name}, {k}.": t for k, t in workbook_tables(file).items()}
                    else:
                        text = read_text(file)
                        tables = {file.name: parse_las(text) if is_las(text) else parse_table(text)}
                    alone = len(sources) == len(files) == len(tables) == 1
                    for name, table in tables.items():
                        name = str(file) if name in frames else name
                        frames[name] = frame_of(table, codes, columns, alone)
    with reading(", ".join(map(str, sources))):
        return _points(frames)
