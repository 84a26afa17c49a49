"""Match heads at wells by updating the generator's latents with ES-MDA.

    python -m experiments.history_match --run=runs/gen

A hidden truth gives heads by steady Darcy flow. The same update is also applied to the cells
directly. It writes history_match.png and metrics.json, and needs the `history` extra.
"""

import sys
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import trange

from experiments import cli, darcy, options, outputs
from experiments.cli import Flag
from experiments.truths import hidden_truth, plain_model
from geomm.errors import GeommError, check_whole
from geomm.io.files import write_json
from geomm.model.model import shape_for
from geomm.reporting import plots

NOISE = 0.01
CONTRAST = 100.0
FLAGS: cli.Groups = {
    "Options": (
        options.FACIES_RUN,
        Flag("size", str, "96", "Cells of the aquifer: N or NXxNY."),
        options.TRUTH,
        Flag("members", int, 200, "The size of the ensemble."),
        Flag("iterations", int, 8, "ES-MDA's assimilations."),
        Flag("wells", int, 40, "Observed wells. As many again are held out."),
        options.SEED,
        Flag("out", str, "runs/history_match", "The folder to write."),
    )
}
Simulate = Callable[[np.ndarray], np.ndarray]


def es_mda(
    prior: np.ndarray,
    simulate: Simulate,
    observed: np.ndarray,
    iterations: int,
    seed: int,
    noise: ArrayLike = NOISE,
) -> np.ndarray:
    """The posterior of (members, ...) parameters, which `simulate` turns into data."""
    try:
        from iterative_ensemble_smoother import ESMDA
    except ImportError:
        raise GeommError(
            'ES-MDA needs an extra: in the checkout, pip install ".[history]".'
        ) from None
    # Small early steps suit a forward model this far from linear.
    inflation = 1.6 ** np.arange(iterations, 0, -1)
    smoother = ESMDA(np.full(len(observed), np.square(noise)), observed, alpha=inflation, seed=seed)
    columns = prior.reshape(len(prior), -1).T.astype(float)
    for _ in trange(iterations, desc="ES-MDA"):
        smoother.prepare_assimilation(Y=simulate(columns.T.reshape(prior.shape)).T)
        columns = smoother.assimilate_batch(X=columns)
    return columns.T.reshape(prior.shape)


def _figure(
    truth: np.ndarray, ensembles: dict[str, np.ndarray], metrics: dict, cells: np.ndarray
) -> list[plots.Row]:
    style = {"cmap": "cividis", "vmin": 0, "vmax": np.log(CONTRAST)}
    rows = []
    for name, fields in ensembles.items():
        panels = [
            plots.Panel("truth, with the observed wells", truth, style, cells),
            *plots.realization_panels(fields[:3], style),
            plots.Panel("mean of ln K", fields.mean(axis=0), style, colour_bar=True),
        ]
        misfit = "{observed_misfit:.3f} at observed wells, {held_out_misfit:.3f} at held-out wells"
        rows.append(
            plots.grid_row(panels, 2, f"{name}: head misfit {misfit.format(**metrics[name])}")
        )
    return rows


def _match(values: cli.Values) -> None:
    model = plain_model(values.run)
    codes = model.spec.variables[0].codes
    shape = shape_for(model, values.size)
    check_whole("--members", values.members, 3)
    check_whole("--iterations", values.iterations, 1)
    check_whole("--wells", values.wells, 1, shape[0] * shape[1] // 2)
    log_k = np.linspace(0, np.log(CONTRAST), len(codes))
    truth = log_k[np.searchsorted(codes, hidden_truth(values, model, shape))]
    rng = np.random.default_rng(values.seed)
    wells = rng.choice(truth.size, (2, values.wells), replace=False)
    true_heads = darcy.heads(truth).flat[wells]
    observed = true_heads[0] + NOISE * rng.standard_normal(values.wells)

    def decode(latents: np.ndarray) -> np.ndarray:
        options: dict = {"facies_values": list(log_k), "hard": True}
        members = zip(latents, model.shifts(values.members, seed=values.seed), strict=True)
        return np.array([model.decode(z, shape, shift=s, **options) for z, s in members])

    def heads_at_wells(fields: np.ndarray) -> np.ndarray:
        return np.array([darcy.heads(field.clip(-15, 15)).flat[wells] for field in fields])

    def update(prior: np.ndarray, to_fields: Simulate) -> np.ndarray:
        def simulate(members: np.ndarray) -> np.ndarray:
            return heads_at_wells(to_fields(members))[:, 0]

        return to_fields(es_mda(prior, simulate, observed, values.iterations, values.seed))

    with outputs.reporting(values, model) as folder:
        latents = model.latents(values.members, shape, seed=values.seed)
        ensembles = {"prior": decode(latents), "latents updated": update(latents, decode)}
        ensembles["cells updated"] = update(ensembles["prior"], np.asarray)
        metrics = {}
        for name, fields in ensembles.items():
            misfits = np.sqrt(np.square(heads_at_wells(fields) - true_heads).mean(axis=2)).mean(
                axis=0
            )
            metrics[name] = {
                "observed_misfit": float(misfits[0]),
                "held_out_misfit": float(misfits[1]),
                "cells_of_a_true_facies": float(
                    (np.abs(fields[..., None] - log_k).min(axis=-1) < 0.25).mean()
                ),
            }
            cli.say(
                f"{name:<16}"
                + "  ".join(f"{key} {value:.3f}" for key, value in metrics[name].items())
            )
        write_json(folder / "metrics.json", metrics)
        cells = np.stack(np.unravel_index(wells[0], shape), axis=1)
        plots.stack_rows(_figure(truth, ensembles, metrics, cells), folder / "history_match.png")
        cli.say(f"Wrote {folder / 'history_match.png'} and metrics.json")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _match, arguments)


if __name__ == "__main__":
    sys.exit(main())
