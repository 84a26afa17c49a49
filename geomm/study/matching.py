"""A study's history match, in OPM Flow, MODFLOW 6 or any other program, and its forecasts."""

import contextlib
import dataclasses
import hashlib
import math
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from geomm import devices
from geomm.devices import usable_cores
from geomm.errors import GeommError, check_whole
from geomm.evidence.protocol import number
from geomm.io.extras import require
from geomm.io.files import PathLike, exists, is_remote, write_csv
from geomm.io.maps import file_and_names
from geomm.matching.match import history_match
from geomm.matching.result import Match
from geomm.matching.simulators import opm, process
from geomm.matching.simulators.forward import Forward, factors_of
from geomm.matching.simulators.modflow import Modflow
from geomm.matching.simulators.opm import Deck
from geomm.matching.simulators.table import Observed
from geomm.reporting import plots
from geomm.reporting.volumes import CASES
from geomm.runs import folders
from geomm.runs.saving import load_model
from geomm.sampling import steered
from geomm.study.ensemble import Ensemble
from geomm.study.inputs import Inputs
from geomm.study.keys import Keys
from geomm.study.synthesis import report_on_run


def write_table(file: Path, observed: Observed, match: Match) -> None:
    """The quantiles before and after, and then every member."""
    with warnings.catch_warnings(action="ignore"):  # Every run may have failed.
        ensembles = match.prior_predicted, match.predicted
        parts = [np.nanquantile(predicted, [*CASES.values()], 0) for predicted in ensembles]
    names = [*(f"prior_{case}" for case in CASES), *CASES, *range(len(match.misfit))]
    columns = np.concatenate([*parts, match.predicted]).T
    pairs = zip(observed.rows, columns, strict=True)
    rows = ([row.name, row.time, row.value, row.error, *predicted] for row, predicted in pairs)
    write_csv(file, [["name", "time", "value", "error", *names], *rows])


def draw(
    file: Path,
    observed: Observed,
    match: Match,
    most_series: int = 24,
    most_columns: int = 4,
    most_lines: int = 64,
) -> None:
    """The series that have several times. Without any, the report's data say it all."""
    timed = [(i, row.name) for i, row in enumerate(observed.rows) if row.time is not None]
    series = {name: [i for i, its_name in timed if its_name == name] for name in observed.names}
    kinds = {name: {type(observed.rows[i].time) for i in rows} for name, rows in series.items()}
    shown = [n for n, rows in series.items() if len(rows) > 1 and len(kinds[n]) == 1][:most_series]
    if not shown:
        return
    lines = math.ceil(len(shown) / most_columns)
    columns = min(len(shown), most_columns)
    figure = plots.Picture(3.4 * columns + 0.4, 2.7 * lines)
    for place, name in enumerate(shown, 1):
        axes = figure.add_subplot(lines, columns, place)
        rows = np.array(series[name])
        rows = rows[np.argsort(observed.column("time")[rows])]
        wanted = "time", "value", "error"
        times, values, errors = (observed.column(name)[rows].tolist() for name in wanted)
        for label, colour, members in (
            ("prior", "0.75", match.prior_predicted),
            ("matched", "C0", match.predicted),
        ):
            axes.plot(times, members[:most_lines, rows].T, color=colour, lw=0.8)[0].set_label(label)
        axes.errorbar(times, values, np.abs(errors), fmt="k.", lw=1, label="observed", zorder=3)
        axes.set_title(name, **plots.LITERAL)
        axes.tick_params("x", labelrotation=30 * (float not in kinds[name]))
    figure.axes[0].legend(loc="best", fontsize=8)
    plots.save_figure(file, figure)


# Each simulator's key, and the format of its grids.
_SIMULATORS = {"deck": "grdecl", "modflow": "modflow", "command": "npy"}
_RECORD = ".simulator.json"


def _for_simulator(study: Keys) -> Keys:
    """The study with the simulator's format and grid, where it has none."""
    kinds = [name for name in _SIMULATORS if getattr(study, name)]
    if len(kinds) != 1:
        raise GeommError("Give one of deck, modflow and command.")
    if study.timeout is not None:
        number("timeout", study.timeout, 0)
    like = study.modflow if study.like is None else study.like
    return dataclasses.replace(study, like=like, format=study.format or [_SIMULATORS[kinds[0]]])


def _simulator(study: Keys, ensemble: Ensemble, observed: Observed) -> Any:
    if study.command:
        beside = study.study_file and not is_remote(study.study_file)
        home = Path(study.study_file or "").parent if beside else Path()
        words = process.words_of(study.command, home)
        return process.Command(words, ensemble.writer.write_alone, observed, study.timeout)
    if not ensemble.properties.names:
        raise GeommError("The simulator needs properties, rock or wells with their logs.")
    given = (ensemble.properties.names, observed, ensemble.target, study.timeout)
    if study.deck:
        deck = Deck.read(Path(os.path.expanduser(study.deck)), *given)
        if study.dask:  # Only its workers need the program.
            require("resfo", "reading Flow's results")
        else:
            opm.check_installed()
        return deck
    if not study.dask:
        process.find("mf6", " conda-forge has it as modflow6.")
    source, model = file_and_names(study.modflow or "")
    return Modflow.read(Path(os.path.expanduser(source)), next(iter(model), None), *given)


@contextlib.contextmanager
def _executor(study: Keys) -> Iterator[Any]:
    if not study.dask:
        workers = usable_cores() if study.workers is None else study.workers
        check_whole("workers", workers, 1)
        with ThreadPoolExecutor(workers) as pool:
            yield pool
        return
    place = {"scheduler_file" if os.path.isfile(study.dask) else "address": study.dask}
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(**place, timeout=20, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GeommError(f"Cannot reach Dask's scheduler at {study.dask} ({error}).") from None
    with client:
        yield client


def _claim(folder: Path, forward: Forward) -> str:
    """Refuse to resume with another simulator. A match in which no run has ended starts anew."""
    request = {"simulator": hashlib.sha256(repr(forward).encode()).hexdigest()}
    folders.check_owner(folder, "a history match")
    if exists(folder / folders.RUN_FILE) and not exists(folder / _RECORD):
        raise GeommError(f"{folder} holds another run. Nothing was changed. Choose another folder.")
    if not any(exists(folder / name) for name in ("runs", "checkpoints")):
        for name in (_RECORD, folders.RUN_FILE):
            (folder / name).unlink(missing_ok=True)
    folders.check_same(folder / _RECORD, request)
    folders.write_record(folder / _RECORD, request)
    return request["simulator"]


def _places(observed: Observed, ndim: int) -> np.ndarray | None:
    places = observed.column("place")[:, :ndim]
    if np.isnan(places).all():
        return None
    return places[:, :2] if np.isnan(places[:, 2:]).all() else places


def _write_members(folder: Path, ensemble: Ensemble, forward: Forward, result: Match) -> None:
    def scaled(index: int, grid: np.ndarray, properties: Any) -> Any:
        logs = {name: each[index] for name, each in result.parameters.items()}
        return forward.scaled(grid, properties, logs)

    ensemble.write(folder, result.realizations, scaled)


def _describe(result: Match) -> Iterator[str]:
    yield repr(result).strip("<>")
    for name, logs in result.parameters.items():
        low, middle, high = np.exp(np.quantile(logs, (0.1, 0.5, 0.9)))
        yield f"  {name.removeprefix('ln ')}: {middle:.3g}, and from {low:.3g} to {high:.3g}"


def match(study: Keys, run: str, out: PathLike, progress: bool) -> Match:
    """See `Study.match`."""
    if not study.observations:
        raise GeommError("A match needs observations: a table of name, time, value and error.")
    observed = Observed.read(study.observations)
    study = _for_simulator(study)
    model = load_model(run)
    spec = model.spec
    inputs = Inputs(study, progress)
    target, request = inputs.for_model(spec, run)
    observed = observed.on_grid(target.place.unit)
    members = range(study.members), steered(model, request, target)
    ensemble = Ensemble(inputs, spec.variables, spec.colours, request, target, *members)
    properties = ensemble.properties
    factors = factors_of(study.factors, properties.names, ensemble.variables)
    simulator = _simulator(study, ensemble, observed)
    forward = Forward(simulator, spec.variables, properties.constants, factors)
    with folders.locked(out) as folder, _executor(study) as executor:
        ensemble.reserve(folder / "ensemble", _claim(folder, forward), copies=2)
        result = history_match(
            model,
            forward,
            observed.column("value"),
            observed.column("error"),
            study.members,
            target.shape,
            budget=study.budget,
            jacobian=False,
            rock=properties.tables or None,
            parameters={name: (0, factor.deviation) for name, factor in factors.items()},
            places=_places(observed, len(target.shape)),
            radius=study.radius,
            executor=executor,
            out=folder,
            seed=study.seed,
            progress=inputs.progress,
            **request.keywords,
        )
        write_table(folder / "forecasts.csv", observed, result)
        draw(folder / "forecasts.png", observed, result)
        inputs.say("\n".join([*_describe(result), f"Wrote report.png and forecasts.csv in {out}"]))
        _write_members(folder / "ensemble", ensemble, forward, result)
        if devices.is_writer():
            report_on_run(ensemble, folder / "ensemble", run, misfits=result.misfit)
    return result
