"""The result of a match, and its report."""

import dataclasses

import numpy as np
from matplotlib.figure import Figure, FigureBase

from geomm.io.files import PathLike
from geomm.model.model import Spec
from geomm.reporting import plots
from geomm.reporting.cross_validation import facies_probabilities


@dataclasses.dataclass(frozen=True, repr=False)
class Match:
    """The result of `history_match`. NaN stands for a run that failed.

    Attributes:
        realizations: (n, *space) members, in the exemplar's codes and units.
        misfit: (n,) root mean square residuals, in units of the noise. About 1 is a match.
        predicted: (n, *data) what `forward` gave for them.
        prior: The members before the match, as `sample` gives them, and `prior_predicted` theirs.
        history: (rounds, n) misfits, the prior's first. A member that fits makes no more runs.
        runs: How many there were, with those for slopes and the call that tried JAX.
        observed: The data, and `noise` their standard deviations.
        parameters: Each one's (n,) values by name, and `prior_parameters` those before.
    """

    realizations: np.ndarray
    misfit: np.ndarray
    predicted: np.ndarray
    prior: np.ndarray
    prior_predicted: np.ndarray
    history: np.ndarray
    runs: int
    observed: np.ndarray
    noise: np.ndarray
    _spec: Spec
    parameters: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    prior_parameters: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        before = np.ma.median(np.ma.masked_invalid(self.history[0]))
        after = np.ma.median(np.ma.masked_invalid(self.misfit))
        misfit = f"Median misfit {after:.3g} times the noise, from {before:.3g}"
        return f"<Match of {len(self.misfit)} members in {self.runs:,} runs. {misfit}>"

    def _draw_data(self, figure: FigureBase, most_lines: int = 64) -> None:
        rounds, values, residuals = figure.subplots(1, 3)
        history = np.ma.masked_invalid(self.history)
        rounds.semilogy(history[:, :most_lines], color="C0", alpha=0.3, lw=0.6)
        rounds.semilogy(np.ma.median(history, axis=1), "C3", label="median")
        rounds.axhline(1, color="k", ls="--", lw=1, label="the noise")
        rounds.set(title="Misfit of each member", xlabel="round", ylabel="RMS residual / noise")
        observed = self.observed.ravel()
        noise = np.abs(self.noise.ravel())
        before = self.prior_predicted.reshape(len(self.prior_predicted), -1)[:most_lines].T
        after = self.predicted.reshape(len(self.predicted), -1)[:most_lines].T
        for name, colour, members in (("prior", "0.7", before), ("posterior", "C0", after)):
            values.plot(members, ".", color=colour, ms=3)[0].set_label(name)
        values.errorbar(np.arange(len(observed)), observed, noise, fmt="k_", lw=1, label="observed")
        values.set(title="Data against the ensemble", xlabel="datum")
        residuals.plot((after - observed[:, None]) / noise[:, None], "C0.", ms=3)
        residuals.axhspan(-2, 2, color="0.9", label="within twice the noise")
        residuals.set(title="Posterior residuals", xlabel="datum", ylabel="residual / noise")
        for axes in (rounds, values, residuals):
            axes.legend(loc="best", fontsize=8)

    def _draw_parameters(self, figure: FigureBase, most: int = 6) -> None:
        names = list(self.parameters)[:most]
        for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
            both = [self.prior_parameters[name], self.parameters[name]]
            axes.hist(both, color=["0.7", "C0"], label=["prior", "posterior"])
            axes.set_title(name, **plots.LITERAL)
        axes.legend(loc="best", fontsize=8)

    def _map_row(
        self, title: str, ensemble: np.ndarray, index: int, shown: int = 3, most_maps: int = 3
    ) -> plots.Row:
        variable = self._spec.variables[index]
        ndim = len(self._spec.shape)
        grids = ensemble.reshape(*ensemble.shape[: 1 + ndim], -1)[..., index]
        style = plots.style(variable, self._spec.colours)
        maps = [("mean", grids.mean(axis=0), style)]
        if variable.codes:
            chances = zip(variable.codes, facies_probabilities(grids, variable.codes), strict=True)
            maps = [(f"P(facies {c:.12g})", p, {"vmin": 0, "vmax": 1}) for c, p in chances][1:]
        panels = plots.realization_panels(grids[:shown], style)
        panels += [plots.Panel(*each, colour_bar=True) for each in maps[:most_maps]]
        return plots.grid_row(panels, ndim, f"{title}: {variable.name}")

    def plot(self, path: PathLike | None = None) -> Figure:
        """Misfit by round, the data, and prior and posterior maps. With `path`, also as a PNG."""
        rows = [plots.Row(3.6, self._draw_data)]
        rows += [plots.Row(2.4, self._draw_parameters)] * bool(self.parameters)
        for index in range(min(len(self._spec.variables), plots.MAX_VARIABLES)):
            rows.append(self._map_row("Prior", self.prior, index))
            rows.append(self._map_row("Posterior", self.realizations, index))
        return plots.stack_rows(rows, path)
