"""The checks at the top of a report: what the realizations show, and what they should."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from geomm import stats
from geomm.exemplars.variables import Variable
from geomm.reporting.evaluation import Comparison, bounded
from geomm.reporting.outcome import Outcome, Zone, facies_index, thinning

_LONGER = "Train with more effort or more steps, or sample with more passes."
_ALIKE = "Use a larger exemplar. With the preset fast or paper, raise the temperature."
_STATIONARY = "If the exemplar has a trend, give a trend. If it has few bodies, use a larger one."


class Table(NamedTuple):
    """Rows of text under a header, and the numbers of those that failed a check."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    failed: Sequence[int] = ()


class Check(NamedTuple):
    """One check of the realizations.

    Attributes:
        passed: None if data or controls leave nothing to hold the figure against.
        finding, reference: What the realizations show, and what real rock would.
        remedy: What to try if it failed.
        table: Its figures in each zone and facies.
    """

    topic: str
    passed: bool | None
    finding: str
    reference: str
    remedy: str = ""
    table: Table | None = None

    @property
    def verdict(self) -> str:
        return {True: "ok", False: "FAILED", None: "not judged"}[self.passed]

    def __str__(self) -> str:
        remedy = self.remedy * (self.passed is False)
        return f"{self.verdict}: {self.topic}. {self.finding} {self.reference} {remedy}".strip()


class _Row(NamedTuple):
    """A row of a check's table. Its `error` is over the tolerance, and NaN if it is not judged."""

    cells: list[str]
    error: float
    finding: str
    reference: str


def rounded(value: float) -> str:
    """With three digits, and no exponent.

    >>> [rounded(value) for value in (3094.2, 0.25349, 1e-5, math.nan)]
    ['3090', '0.253', '0.00001', '?']
    """
    return "?" if math.isnan(value) else np.format_float_positional(value, 3, False, False, "-")


def _worst(topic: str, header: list[str], rows: list[_Row], remedy: str, free: str) -> Check:
    """The check of a table, in the words of its worst row. `free` says why none may be judged."""
    failed = [number for number, row in enumerate(rows) if row.error > 1]
    table = Table(topic, header, [row.cells for row in rows], failed)
    judged = [row for row in rows if not math.isnan(row.error)]
    if not judged:
        return Check(topic, None, free, "The report has the figures.", table=table)
    worst = max(judged, key=lambda row: row.error)
    start = f"{len(failed)} of {len(judged)} are off." if failed else f"All {len(judged)} fit."
    finding = f"{start} Furthest off, {worst.finding}."
    if len(judged) == 1:
        finding = f"{worst.finding[0].upper()}{worst.finding[1:]}."
    return Check(topic, not failed, finding, f"{worst.reference}.", remedy, table)


def wells_met(outcome: Outcome) -> float:
    """The share of the hard data that the realizations have."""
    conditions = outcome.conditions
    rounding = np.array([0 if variable.codes else 1e-6 for variable in outcome.variables])
    errors = np.abs(outcome.grids[:, *conditions.cells.T] - conditions.values)
    met = errors <= rounding * np.abs(conditions.values)
    return float(met[:, ~np.isnan(conditions.values)].mean())


def _wells(outcome: Outcome) -> Iterator[Check]:
    conditions = outcome.conditions
    if conditions.cells is None:
        return
    met = wells_met(outcome)
    finding = f"The realizations meet {met:.1%} of the {len(conditions.cells):,} cells of hard data"
    if outcome.corrected:
        finding += f", and {outcome.corrected:.1%} only after a correction"
    if conditions.doubt is None:
        yield Check("Wells", met == 1, f"{finding}.", "Real rock meets all.")
    else:
        yield Check("Wells", None, f"{finding}.", "Doubtful logs need not be met.")


def _match(outcome: Outcome, most: float = 2) -> Iterator[Check]:
    if outcome.misfits is not None:
        median = np.median(np.nan_to_num(outcome.misfits, nan=np.inf))
        finding = f"The median member misses the observations by {median:.2g} times their error."
        remedy = "Give a larger budget, and check the errors and the properties."
        yield Check("Match", bool(median <= most), finding, "Real rock has about 1.", remedy)


def _share_errors(
    zone: Zone, codes: Sequence[float], asked: np.ndarray, tolerance: float = 0.05
) -> np.ndarray:
    """Each facies' error over what chance and the wells explain, if no proportions were given.

    Wells draw the shares towards their own, as far as they have made the realizations alike.
    """
    cells = zone.grids[:, zone.inside]
    if (n := len(cells)) < 2:
        return np.nan * asked
    shares = np.array([stats.histogram(grid, codes) for grid in cells])
    chance = scipy.stats.t.ppf(0.995, n - 1) * shares.std(axis=0, ddof=1) / math.sqrt(n)
    drawn = asked
    if len(zone.logged):
        pull = math.sqrt(max(1 - stats.diversity(cells, codes), 0))
        drawn = asked + pull * (stats.histogram(zone.logged, codes) - asked)
    mean = shares.mean(axis=0)
    return np.abs(mean - mean.clip(*np.sort([asked, drawn], axis=0))) / (tolerance + chance)


def _share_rows(outcome: Outcome, variable: Variable, zone: Zone) -> Iterator[_Row]:
    assert outcome.asked
    conditions = outcome.conditions
    asked = outcome.asked.shares[zone.number]
    realized = stats.histogram(zone.grids[:, zone.inside], variable.codes)
    logged = stats.histogram(zone.logged, variable.codes) if len(zone.logged) else None
    if outcome.asked.is_set[zone.number]:
        errors = np.abs(realized - asked) / (0.02 + 1 / zone.inside.sum())
    elif outcome.misfits is not None or conditions.odds is not None or conditions.has_evidence:
        errors = np.nan * asked
    else:
        errors = _share_errors(zone, variable.codes, asked)
    source = "You asked for" if outcome.asked.is_set[zone.number] else "The exemplar has"
    for i, title in enumerate(variable.titles):
        in_wells = "" if logged is None else f"{logged[i]:.1%}"
        yield _Row(
            [zone.name, title, f"{asked[i]:.1%}", in_wells, f"{realized[i]:.1%}"],
            errors[i] + 1e-3 * abs(realized[i] - asked[i]),  # Among equals the largest is worst.
            f"facies {title} fills {realized[i]:.1%} of {zone.title}",
            f"{source} {asked[i]:.1%}" + f", and the wells have {in_wells}" * bool(in_wells),
        )


def mean_lengths(grids: np.ndarray, inside: np.ndarray, code: float) -> np.ndarray:
    """The mean length of a facies' runs of cells along each axis, x first, or NaN.

    It is the cells over the contacts, so a run that the edge of the cells `inside` cuts short does
    not count as a short one.

    >>> mean_lengths(np.array([[[0, 1, 1, 0, 1, 1, 1, 1, 0]]]), np.ones((1, 9), bool), 1)
    array([ 3., nan])
    """
    lengths = []
    for axis in range(-1, -grids.ndim, -1):
        body, valid = np.moveaxis(grids == code, axis, -1), np.moveaxis(inside, axis, -1)
        valid = valid[..., 1:] & valid[..., :-1]
        first, second = body[..., 1:] & valid, body[..., :-1] & valid
        cells = np.count_nonzero(first) + np.count_nonzero(second)
        lengths.append(cells / (np.count_nonzero(first != second) or np.nan))
    return np.array(lengths)


def _size_rows(
    outcome: Outcome, variable: Variable, zone: Zone, factor: float = 1.5, rare: float = 0.05
) -> Iterator[_Row]:
    """Bodies may be a `factor` larger or smaller. A `rare` facies has too few to judge.

    Neither is the commonest judged, whose runs are only the gaps between the bodies.
    """
    grids = zone.grids[: 1 + 2**22 // zone.inside.size]
    ndim = zone.inside.ndim
    is_comparable = np.array([("rotation" not in outcome.controls)] * 2 + [True])[:ndim]
    is_comparable &= not {"scale", "trend"} & set(outcome.controls)
    shares = stats.histogram(grids[:, zone.inside], variable.codes)

    def worded(lengths: np.ndarray) -> str:
        return f"{' by '.join(map(rounded, lengths))} {zone.cell.unit}"

    for i in np.flatnonzero(shares):
        code, title = variable.codes[i], variable.titles[i]
        made = mean_lengths(grids, zone.inside, code) * zone.cell.sides
        real, error = np.nan * made, math.nan
        if zone.real is not None:
            real = mean_lengths(zone.real[None], ~np.isnan(zone.real), code) * zone.real_cell.sides
            real_shares = stats.histogram(zone.real, variable.codes)
            # Bodies that are longer than half of their zone have too few ends in it.
            fits = real < np.multiply(zone.inside.shape[::-1], zone.cell.sides) / 2
            ratios = np.abs(np.log(made / real))[is_comparable & fits & ~np.isnan(made)]
            if ratios.size and min(shares[i], real_shares[i]) >= rare and i != real_shares.argmax():
                error = ratios.max() / math.log(factor)
        yield _Row(
            [zone.name, title, worded(made), "" if zone.real is None else worded(real)],
            error,
            f"facies {title} in {zone.title} measures {worded(made)}",
            f"On such cells the exemplar has {worded(real)}",
        )


def _by_zone(outcome: Outcome) -> Iterator[Check]:
    if (index := facies_index(outcome.variables)) is None:
        return
    variable = outcome.variables[index]
    shares: list[_Row] = []
    sizes: list[_Row] = []
    for zone in outcome.each_zone():
        shares += _share_rows(outcome, variable, zone)
        sizes += _size_rows(outcome, variable, zone)
    header = ["Zone", "Facies", "Asked for", "In the wells", "Realized"]
    remedy = f"Give proportions, or train with more effort. {_STATIONARY}"
    free = "These data may move them." if len(outcome.grids) > 1 else "One realization cannot tell."
    yield _worst("Shares of the facies", header, shares, remedy, free)
    axes = ", ".join("xyz"[axis] for axis in outcome.conditions.target.place.axes)
    header = ["Zone", "Facies", f"Mean length along {axes}", "In the exemplar"]
    remedy = _LONGER
    if outcome.conditions.proportions is not None:
        remedy = "Proportions change the bodies, so use an exemplar with about those proportions."
    free = "Controls change them, or too few can be compared."
    free = free if outcome.exemplar else "The model's folder does not hold its exemplar."
    yield _worst("Sizes of the bodies", header, sizes, remedy, free)


class Histogram(NamedTuple):
    """A property in one facies, or in all: its values in the wells' cells and in realizations."""

    name: str
    facies: str
    logged: np.ndarray
    realized: np.ndarray


def histograms(outcome: Outcome) -> Iterator[Histogram]:
    """Those of each property that has a log."""
    if not outcome.rock or not outcome.properties:
        return
    variable = outcome.rock.variable
    picks = thinning(outcome.grids.shape[1:-1])
    facies = outcome.grids[: len(outcome.properties), *picks, facies_index(outcome.variables)]
    for name in outcome.rock.logs:
        data = outcome.rock.data(name)
        values = np.array([each[name] for each in outcome.properties])
        if (data.facies < 0).all():
            yield Histogram(name, "all facies", data.values, values[~np.isnan(values)])
        for i, (code, title) in enumerate(zip(variable.codes, variable.titles, strict=True)):
            if (data.facies == i).any() and (facies == code).any():
                logged = data.values[data.facies == i]
                yield Histogram(name, f"facies {title}", logged, values[facies == code])


def _properties(outcome: Outcome, tolerance: float = 0.15) -> Iterator[Check]:
    """Two histograms may differ by the `tolerance`, beside the 5% point of Kolmogorov's test."""
    rows = []
    for name, facies, logged, realized in histograms(outcome):
        distance = scipy.stats.ks_2samp(logged, realized, method="asymp").statistic
        error = distance / (tolerance + scipy.special.kolmogi(0.05) / math.sqrt(len(logged)))
        real, made = (f"{rounded(v.mean())} +- {rounded(v.std())}" for v in (logged, realized))
        cells = [name, facies, str(len(logged)), real, made, f"{distance:.2f}"]
        rows.append(_Row(cells, error, f"{name} of {facies} is {made}", f"Its logs have {real}"))
    if rows:
        header = ["Property", "In", "Cells in wells", "Logs", "Realized", "Kolmogorov distance"]
        remedy = "Check its settings in rock, and whether the wells stand for every zone."
        yield _worst("Rock properties", header, rows, remedy, "")


def _copying(
    outcome: Outcome, comparisons: Sequence[Comparison], most: float = 0.6
) -> Iterator[Check]:
    if not outcome.exemplar or (index := facies_index(outcome.variables)) is None:
        return
    codes = outcome.variables[index].codes
    exemplar = outcome.exemplar.values.reshape(*outcome.exemplar.grid.shape, -1)[..., index]
    if comparisons:
        copied = comparisons[index].scores["copied"]
    else:
        copied = stats.copied(exemplar, bounded(outcome.grids)[..., index], codes)
    south, north = np.array_split(exemplar, 2, axis=-2)
    finding = f"{copied:.0%} of large windows are near copies of the exemplar."
    reference = f"Between its own two halves it is {stats.copied(south, north[None], codes):.0%}."
    remedy = "Train for fewer steps, or on a larger exemplar."
    yield Check("Copying", bool(copied <= most), finding, reference, remedy)


class _Limit(NamedTuple):
    """The range outside which a score is poor, what the score is, and what to try."""

    least: float
    most: float
    topic: str
    meaning: str
    remedy: str


# About twice what a good run gives on public training images.
_LIMITS = {
    "two_point": _Limit(0, 0.1, "Spacing", "The error of the two-point function", _STATIONARY),
    "connectivity": _Limit(0, 0.35, "Connections", "The error of the connectivity", _LONGER),
    "pattern_fine": _Limit(0, 0.05, "Contacts", "The divergence of small patterns", _LONGER),
    "bodies": _Limit(0.4, 3, "Bodies", "Their number over the exemplar's", _LONGER),
    "diversity": _Limit(0.85, 2, "Diversity", "That of the realizations", _ALIKE),
    "histogram_ks": _Limit(0, 0.06, "Histogram", "Its Kolmogorov distance", _STATIONARY),
    "variogram": _Limit(0, 0.2, "Variogram", "Its error over the sill", _STATIONARY),
}


def _scores(
    comparisons: Sequence[Comparison], fewest_realizations: int = 8, fewest_cells: int = 200_000
) -> Iterator[Check]:
    """Below so many realizations, or cells in all, chance alone makes the scores poor."""
    for comparison in comparisons:
        if (
            len(comparison.ensemble) < fewest_realizations
            or comparison.ensemble.size < fewest_cells
        ):
            continue
        of_variable = f" of {comparison.variable.name}" * (len(comparisons) > 1)
        for name in (name for name in _LIMITS if name in comparison.scores):
            least, most, topic, meaning, remedy = _LIMITS[name]
            score = comparison.scores[name]
            reference = f"Real rock has about {int(least > 0)}. The limits are {least} and {most}."
            passed = bool(least <= score <= most)
            yield Check(
                topic + of_variable, passed, f"{meaning} is {score:.2g}.", reference, remedy
            )


def checks_of(outcome: Outcome, comparisons: Sequence[Comparison] = ()) -> list[Check]:
    """All that there are data for. The `comparisons` are those with the exemplar, if any."""
    return [
        *_wells(outcome),
        *_match(outcome),
        *_by_zone(outcome),
        *_properties(outcome),
        *_copying(outcome, comparisons),
        *_scores(comparisons if outcome.is_free else ()),
    ]
