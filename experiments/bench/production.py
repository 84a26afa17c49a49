"""A waterflood of a part of Reek: the command `match`, beside ES-MDA on the cells."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import geomm
from experiments.bench.history import es_mda
from experiments.bench.measure import Table
from experiments.bench.quality import SEED
from geomm.field.target import FieldPlace, Target
from geomm.matching.simulators.opm import Deck
from geomm.matching.simulators.table import Observed
from geomm.reek import deck
from geomm.reporting import cross_validation

# The part's I, J and K, which is the upper zone round seven wells.
_PART = (12, 33), (7, 38), (1, 5)
_WELLS = ("OP_1", "OP_2", "OP_4", "OP_5", "WI_1", "WI_2", "WI_3")
_PERMEABILITY, _POROSITY = (20.0, 2000.0, 200.0), (0.11, 0.25, 0.17)
_STEPS, _HISTORY, _DAYS, _ASSIMILATIONS, _ROUNDS = 8, 5, 180, 6, 35


def _properties(logs: np.ndarray) -> dict[str, np.ndarray]:
    """For log permeabilities, with the porosity that goes with them."""
    order = np.argsort(_PERMEABILITY)
    known = np.log(_PERMEABILITY)[order]
    porosity = np.interp(logs, known, np.take(_POROSITY, order))
    return {"PERMX": np.exp(logs.clip(known[0] - 1, known[-1] + 1)), "PORO": porosity}


def _write_case(folder: Path, reek: Path) -> tuple[Target, geomm.Points]:
    grid = geomm.read_field(reek / "data" / "reek_sim_grid.roff").grid.copy()
    grid.subgrids = None
    grid.crop(*_PART)
    grid.to_file(folder / "part.roff")
    field = geomm.read_field(folder / "part.roff")
    wells = geomm.read_points([reek / "data" / "wells" / f"{name}.w" for name in _WELLS])
    text = deck.prepare(folder / "flow", field, wells, _STEPS, _DAYS)
    (folder / "flow" / "case").mkdir()
    (folder / "flow" / "case" / "CASE.DATA").write_text(text)
    copies = "COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n"
    (folder / "flow" / "case" / "properties.grdecl").write_text(copies)
    return Target(field.shape, FieldPlace.on(field, 3), field.active), wells


def _write_table(
    file: Path,
    wells: geomm.Points,
    values: np.ndarray | None,
    share: float = 0.05,
    floor: float = 20.0,
    bar: float = 2.0,
) -> Observed:
    """Rates and pressures, at the place where each well's log ends.

    A rate's error is a `share` of it, and a `floor` in m³ a day. A pressure's is in bar.
    """
    lines = ["name,time,x,y,value,error"]
    last = dict(zip(wells.wells, wells.coordinates, strict=True))
    rng = np.random.default_rng(SEED)
    for well, (x, y, _) in sorted(last.items()):
        for key in ("WBHP", "WWIR") if well[0] == "W" else ("WBHP", "WOPR", "WWPR"):
            for step in range(1, _STEPS + 1):
                true = 0 if values is None else values[len(lines) - 1]
                error = bar if key == "WBHP" else share * true + floor
                value = true + error * rng.normal() if step <= _HISTORY else ""
                lines.append(f"{key}:{well},{step * _DAYS},{x},{y},{value},{error}")
    file.write_text("\n".join(lines))
    return Observed.read(file)


def _scores(
    predicted: np.ndarray, true: np.ndarray, observed: Observed, runs: int
) -> dict[str, float]:
    """In units of the noise."""
    values, errors = observed.column("value"), observed.column("error")
    past = ~np.isnan(values)
    predicted = predicted[~np.isnan(predicted).any(axis=1)] / errors
    misfits = np.sqrt(np.square(predicted - values / errors)[:, past].mean(axis=1))
    held = predicted[:, ~past]
    wanted = (true / errors)[~past]
    return {
        "median misfit": float(np.median(misfits)),
        "held-out CRPS": cross_validation.crps(held, wanted),
        "spread": np.abs(held - np.roll(held, 1, axis=0)).mean() / np.abs(held - wanted).mean(),
        "runs": runs,
    }


def compare(reek: Path, n: int, budget: int | None, out: Path) -> Table:
    """The truth is a further realization, and every method knows its facies in the wells."""
    run = reek / "ensemble"
    budget = budget or _ROUNDS * n
    model = geomm.load_model(run)
    logs = np.log(_PERMEABILITY)
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
        target, wells = _write_case(folder := Path(scratch), reek)
        facies = wells.values[:, wells.names.index("Facies")]
        wells = geomm.Points(wells.coordinates, facies, wells=wells.wells)
        given: dict[str, Any] = {"like": folder / "part.roff", "hard_data": wells}
        given |= {"exemplar_map": 0, "in_cells": True}
        case = folder / "flow" / "case" / "CASE.DATA"
        table = folder / "observed.csv"
        rows = _write_table(table, wells, None)
        simulator = Deck.read(case, ["PERMX", "PORO"], rows, target, None)

        def simulate(members: np.ndarray) -> np.ndarray:
            results = pool.map(lambda member: simulator(member, _properties(member)), members)
            return np.array(list(results))

        def draw(count: int, seed: int) -> np.ndarray:
            grids = geomm.sample(model, count, seed=seed, **given)
            return logs[np.nan_to_num(grids).astype(int)]

        observed = _write_table(table, wells, true := simulate(draw(1, SEED + 1))[0])
        properties: Any = {"PERMX": _PERMEABILITY, "PORO": _POROSITY}
        study = geomm.Study(out=str(run), properties=properties, seed=SEED, **given)
        study = study.replace(deck=case, observations=table, members=n, budget=budget)
        matched = study.match(out / "match").predicted
        values, errors = observed.column("value"), observed.column("error")
        past = ~np.isnan(values)
        prior = draw(budget // _ASSIMILATIONS, SEED)
        data = (lambda member: simulate(member)[:, past]), values[past]
        cells = es_mda(prior, *data, _ASSIMILATIONS, SEED, errors[past])
        nearest = logs[np.abs(cells[:n, ..., None] - logs).argmin(axis=-1)]
        return {
            "the prior, with wells": _scores(simulate(prior[:n]), true, observed, 0),
            "geomm": _scores(matched, true, observed, budget),
            "ES-MDA on the cells": _scores(simulate(cells[:n]), true, observed, budget),
            "its cells as the nearest facies": _scores(simulate(nearest), true, observed, budget),
        }
