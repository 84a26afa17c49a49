"""Match a trained run to observations, in OPM Flow, MODFLOW 6 or any other simulator.

    python -m experiments.match --run=runs/field --deck=CASE.DATA --observations=history.csv

It writes report.png, forecasts.csv and, in ensemble/, the matched members. The same command
resumes. Each run has a temporary folder, so your own files stay as they are.
"""

import contextlib
import dataclasses
import hashlib
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import geomm
from experiments import cli, grids, options, outputs
from experiments.cli import Flag
from experiments.match import forecasts
from experiments.match.forward import Forward, factors_of
from experiments.simulators import command, opm, process
from experiments.simulators.deck import Deck
from experiments.simulators.modflow import Modflow
from experiments.simulators.table import Observed
from geomm.devices import usable_cores
from geomm.errors import GeommError, check_whole
from geomm.evidence.protocol import number
from geomm.io.extras import require
from geomm.io.files import exists
from geomm.io.maps import file_and_names
from geomm.matching.result import Match
from geomm.reporting import plots
from geomm.runs import folders

_SIMULATORS = {"deck": "grdecl", "modflow": "modflow", "command": "npy"}
_RECORD, _CONNECTING_SECONDS = ".simulator.json", 20
FLAGS: cli.Groups = {
    "Main options": (
        options.RUN,
        *options.MATCHING,
        Flag("size", str, None, f"{options.SIZE_HELP} The run's by default."),
        options.SEED,
        Flag("out", str, "runs/match", options.OUT_HELP),
        dataclasses.replace(
            options.FORMAT, help=f"{options.FORMAT.help} The simulator's by default."
        ),
        options.STUDY,
        options.PASSES,
    ),
    "Wells and other data": options.CONDITIONS,
    "Rock properties and volumes": options.ROCK,
    "Controls, for a run that was trained with them (its own by default)": options.CONTROLS,
}


def _simulator(values: cli.Values, ensemble: outputs.Ensemble, observed: Observed) -> Any:
    names, timeout = ensemble.properties.names, values.timeout
    if values.command:
        folder = Path(values.study or ".").parent if "://" not in (values.study or "") else Path()
        return command.Command(
            command.words_of(values.command, folder), ensemble.writer, observed, timeout
        )
    if not names:
        raise GeommError("The simulator needs --properties, --rock or wells with their logs.")
    if values.deck:
        found = Deck.read(Path(values.deck).expanduser(), names, observed, ensemble.target, timeout)
        if values.dask:  # Only its workers need the program.
            require("resfo", "reading Flow's results")
        else:
            opm.check_installed()
        return found
    source, model = file_and_names(values.modflow)
    if not values.dask:
        process.find("mf6", " conda-forge has it as modflow6.")
    given = (names, observed, ensemble.target, timeout)
    return Modflow.read(Path(source).expanduser(), next(iter(model), None), *given)


@contextlib.contextmanager
def _executor(values: cli.Values) -> Iterator[Any]:
    if not values.dask:
        workers = usable_cores() if values.workers is None else values.workers
        check_whole("--workers", workers, 1)
        with ThreadPoolExecutor(workers) as pool:
            yield pool
        return
    place = {"scheduler_file" if os.path.isfile(values.dask) else "address": values.dask}
    distributed = require("distributed", "--dask")
    try:
        client = distributed.Client(**place, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GeommError(f"Cannot reach Dask's scheduler at {values.dask} ({error}).") from None
    with client:
        yield client


def _claim(values: cli.Values, forward: Forward) -> str:
    """Refuse to resume with another simulator. A match in which no run has ended starts anew."""
    request = {"simulator": hashlib.sha256(repr(forward).encode()).hexdigest()}
    with folders.locked(values.out) as folder:
        folders.check_owner(folder, "a history match")
        if exists(folder / folders.RUN_FILE) and not exists(folder / _RECORD):
            raise GeommError(
                f"{folder} holds another run. Nothing was changed. Choose another folder."
            )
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


def _write(
    values: cli.Values,
    ensemble: outputs.Ensemble,
    forward: Forward,
    observed: Observed,
    match: Match,
) -> None:
    def scaled(index: int, grid: np.ndarray, properties: Any) -> Any:
        return forward.scaled(grid, properties, {k: v[index] for k, v in match.parameters.items()})

    cli.say(repr(match).strip("<>"))
    for name, logs in match.parameters.items():
        low, middle, high = np.exp(np.quantile(logs, (0.1, 0.5, 0.9)))
        cli.say(f"  {name.removeprefix('ln ')}: {middle:.3g}, and from {low:.3g} to {high:.3g}")
    with folders.locked(values.out) as folder:
        forecasts.write_table(folder / "forecasts.csv", observed, match)
        forecasts.draw(folder / "forecasts.png", observed, match)
        ensemble.write(folder / "ensemble", match.realizations, scaled)
        if rows := ensemble.field_rows():
            plots.stack_rows(rows, folder / "ensemble" / "report.png", 12)
        cli.say(f"Wrote {folder / 'report.png'} and forecasts.csv")


def _match(values: cli.Values) -> None:
    observed = Observed.read(values.observations)
    if len(kinds := [name for name in _SIMULATORS if values[name].value]) != 1:
        raise GeommError("Give one of --deck, --modflow and --command.")
    check_whole("--members", values.members, 1)
    if values.timeout is not None:
        number("--timeout", values.timeout, 0)
    model = geomm.load_model(values.run)
    grids.recall(values, values.run)
    if values.modflow and not values.like:
        values["like"].parse(values.modflow)
    values["format"].value = values.format or [_SIMULATORS[kinds[0]]]
    spec, request = model.spec, grids.request_of(values)
    target = grids.target_of(values, request, spec.shape, spec.place)
    request = grids.by_zone(values, request, target)
    given = (spec.variables, spec.colours, request, target, range(values.members))
    properties = (ensemble := outputs.Ensemble(values, *given)).properties
    factors = factors_of(values.factors, properties.names, spec.variables)
    forward = Forward(
        _simulator(values, ensemble, observed), spec.variables, properties.constants, factors
    )
    source = _claim(values, forward)
    with folders.locked(values.out) as folder:
        ensemble.reserve(folder / "ensemble", source, copies=2)
    with _executor(values) as executor:
        match = geomm.history_match(
            model,
            forward,
            observed.column("value"),
            observed.column("error"),
            values.members,
            budget=values.budget,
            jacobian=False,
            rock=properties.tables or None,
            parameters={name: (0, factor.deviation) for name, factor in factors.items()},
            places=_places(observed, len(target.shape)),
            radius=values.radius,
            executor=executor,
            out=values.out,
            seed=values.seed,
            **grids.keywords_of(request, target),
        )
    _write(values, ensemble, forward, observed, match)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _match, arguments)


if __name__ == "__main__":
    sys.exit(main())
