"""Rerun the experiments of Chan and Elsheikh's paper, and draw its figures.

    python -m experiments.paper --budget=reduced

The reduced budget, at half resolution, ends within an hour on two cores, and 'cpu' takes several.
The full one is the paper's, and needs an accelerator. Every run is kept in the output folder, so
the same command resumes.
"""

import dataclasses
import functools
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
from scipy import ndimage

import geomm
from experiments import cli
from experiments import paper_figures as figures
from experiments.cli import Flag
from geomm import stats
from geomm.conditioning.conditions import Conditions
from geomm.config import Config, idle_in_mmd
from geomm.errors import GeommError, check_choice
from geomm.exemplars.exemplar import Exemplar
from geomm.exemplars.patch_source import patch_source
from geomm.io.files import write_json
from geomm.paper import encoders
from geomm.paper.pretrained import PRETRAINED
from geomm.pixels import pixel_run
from geomm.pixels import planning as pixel_planning
from geomm.reporting import plots
from geomm.runs import folders
from geomm.training import generator_run, planning


@dataclasses.dataclass(frozen=True)
class Budget:
    """How much of the paper's work to do. `thinning` keeps every n-th cell of each axis."""

    caption: str
    thinning: int
    encoder: dict[str, Any]
    pixel: dict[str, Any]
    generator: dict[str, Any]
    pixel_samples: int
    large_share: float = 1.0
    sweep_steps: int = 6000
    denoiser: dict[str, Any] = dataclasses.field(default_factory=dict)


BUDGETS = {
    "full": Budget("Full budget: the paper's settings", 1, {}, {}, {}, 100, sweep_steps=50_000),
    "cpu": Budget(
        "CPU budget: the paper's resolution and pixel optimisation; "
        "generators of 1/4 width and λ = 1e-9 for 15,000 steps of 32 patches "
        "(2,500 at the larger size)",
        1,
        {},
        {},
        {"steps": 15_000, "width": 16, "patches": 32, "temperature": 1e-9},
        4,
        1 / 6,
    ),
    "reduced": Budget(
        "Reduced budget: half resolution; 200 pixel steps under the autoencoder; "
        "generators of 1/8 width for 2,400 steps of 32 patches (600 at the larger size)",
        2,
        {},
        {"steps": 200, "learning_rate": 0.15},
        {"steps": 2400, "width": 8, "patches": 32},
        9,
        1 / 4,
        1500,
    ),
}
FIGURES = (
    "exemplar",
    "kernels",
    "pixels256",
    "neural256",
    "entropy",
    "walk",
    "pixels512",
    "neural512",
    "pretrained",
)
_ENCODING = ("clipped_noise", "border_weights")
# The entropy's sweep keeps every fourth cell, and takes these multiples of the paper's λ.
_SWEEP_THINNING, _SWEEP = 4, (0, 1, 100, 10_000)
FLAGS: cli.Groups = {
    "Options": (
        Flag("budget", str, "reduced", "'reduced', 'cpu' or 'full'."),
        Flag("figures", list, ",".join(FIGURES[:-1]), "Those to draw. There is also 'pretrained'."),
        Flag("exemplar", str, "strebelle", "The training image, as in gen."),
        Flag("pretrained", str, "resnet", "The pretrained encoder: resnet or vgg."),
        cli.key_flag("encoder_weights"),
        Flag("run", str, None, "A default model, for the adaptive kernel. Else one is trained."),
        *map(cli.key_flag, _ENCODING),
        Flag("seed", int, 0, "The same seed gives the same figures."),
        Flag("out", str, "runs/paper", "The folder to write, with a folder for each budget."),
    )
}
Result = tuple[list[plots.Row], dict[str, Any]]


@dataclasses.dataclass
class Experiments:
    """The paper's experiments on one exemplar. Sizes are named as in the paper.

    `encoding` has settings of the paper's encoders, and `pretrained` those of a pretrained one.
    """

    source: Exemplar
    budget: Budget
    folder: Path
    seed: int
    encoding: dict[str, bool]
    pretrained: dict[str, str]
    run: str | None

    @functools.cached_property
    def exemplar(self) -> Exemplar:
        """As a continuous variable in [−1, 1], so that realizations are not thresholded."""
        step = self.budget.thinning
        return geomm.load_exemplar(self.source.channels[::step, ::step, 0], kind="continuous")

    @property
    def patch(self) -> int:
        """The side of a patch."""
        return 64 // self.budget.thinning

    def _settings(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Without those that the encoder has no use for."""
        settings = {"patch_size": self.patch} | self.encoding | self.budget.encoder
        idle = idle_in_mmd(Config(encoder=changes.get("encoder", "autoencoder")))
        used = [name for name in settings if not any(name in names for names in idle)]
        return {name: settings[name] for name in used} | changes

    def optimized(
        self,
        name: str,
        size: int,
        n: int,
        changes: dict[str, Any],
        exemplar: Exemplar | None = None,
    ) -> np.ndarray:
        """Realizations by pixel optimisation, which are kept under a name."""
        exemplar = exemplar or self.exemplar
        out = self.folder / f"pixels_{name}_{size}"
        settings = self._settings(changes)
        design = pixel_planning.design(exemplar, size // self.budget.thinning, "paper", settings)
        none = Conditions.none(design.shape)
        encoder = self.folder / "encoder"
        run = pixel_run.PixelRun(exemplar, design, n, self.seed, none, 0, out, True, encoder)
        return np.array(list(run))

    def _by_autoencoder(self, size: int) -> np.ndarray:
        n = math.ceil(self.budget.pixel_samples * (self.budget.large_share if size > 256 else 1))
        return self.optimized("autoencoder", size, n, self.budget.pixel)

    def model(self, size: int, entropy: int = 1) -> geomm.Model:
        """A generator, with a multiple of the paper's λ·c, where c falls with the thinning."""
        temperature = entropy * (1e-8 if size == 256 else 1e-9) * self.budget.thinning**2
        out = self.folder / f"generator_{size}{f'_entropy_{entropy}' * (entropy != 1)}"
        settings = self._settings({"latent": size, "temperature": temperature})
        settings |= self.budget.generator
        if size == 512 and "steps" in settings:
            settings["steps"] = round(settings["steps"] * self.budget.large_share)
        design = planning.design(self.exemplar, size // self.budget.thinning, "paper", settings)
        return generator_run.run_training(design, self.seed, out, True, self.folder / "encoder")[0]

    def _denoiser(self) -> geomm.Model:
        if self.run:
            return geomm.load_model(self.run)
        step = self.budget.thinning
        out = self.folder / "denoiser"
        values = self.source.values[::step, ::step]
        return geomm.train(values, seed=self.seed, out=out, **self.budget.denoiser)

    def scores(self, grids: np.ndarray) -> dict[str, float]:
        """The figures behind the paper's claims."""
        target, curves = figures.two_point_curves(self.exemplar.values, grids, self.patch)
        masks = [mask for grid in grids for mask in (grid > 0, grid <= 0)]
        sizes = [np.bincount(ndimage.label(mask)[0].ravel())[1:] for mask in masks]
        return {
            "realizations": len(grids),
            "channel_share": float((grids > 0).mean()),
            "grey_share": float((np.abs(grids) < 0.9).mean()),
            "two_point_error": float(np.abs(curves.mean(axis=0) - target).max()),
            "isolated_cells_each": float((np.concatenate(sizes) == 1).sum() / len(grids)),
            "pattern_distance": stats.pattern_distance(self.exemplar.values > 0, grids > 0, (0, 1)),
        } | ({"diversity": stats.diversity(grids > 0, (0, 1))} if len(grids) > 1 else {})

    def _summary(self, title: str, grids: np.ndarray) -> Result:
        curves = figures.two_point_curves(self.exemplar.values, grids, self.patch)
        rows = [
            figures.picture_row(title, grids[:4]),
            figures.histogram_row(self.exemplar.values, grids),
            figures.two_point_row(curves),
        ]
        return rows, self.scores(grids)

    def _exemplar(self) -> Result:
        rng = np.random.default_rng(self.seed)
        source = patch_source(self.exemplar.channels, (self.patch,) * 2, (1, 1), rng, tilted=False)
        if source is None:
            raise GeommError(f"The exemplar holds no whole patch of {self.patch} cells.")
        grids = [self.exemplar.values, *source.draw(rng, 4)[..., 0]]
        matrix = encoders.principal_components(source.draw(rng, 4096))["params"]["matrix"]
        fresh = source.draw(rng, 4096).reshape(4096, -1)
        scores = {
            "channel_share": float((self.exemplar.values > 0).mean()),
            "pca_variance": float((fresh @ matrix).var(axis=0).sum() / fresh.var(axis=0).sum()),
        }
        return [figures.picture_row("The exemplar and four patches", grids)], scores

    def _kernels(self) -> Result:
        n = min(math.ceil(self.budget.pixel_samples / 2), 4)
        encoders = "randproj", "pca"
        results = {name: self.optimized(name, 256, n, {"encoder": name}) for name in encoders}
        results["autoencoder"] = self._by_autoencoder(256)
        results["adaptive"] = self.optimized("adaptive", 256, n, {"encoder": self._denoiser()})
        rows = [
            figures.picture_row(f"Realization {i}", [g[i] for g in results.values()], list(results))
            for i in range(n)
        ]
        return rows, {name: self.scores(grids) for name, grids in results.items()}

    def _pretrained(self) -> Result:
        name = self.pretrained["encoder"]
        step = 2 * self.budget.thinning
        photograph = skimage.data.immunohistochemistry()[::step, ::step]
        texture = geomm.load_exemplar(geomm.Grid(photograph, tuple("RGB")), kind="continuous")
        made = self.optimized(f"{name}_texture", 256, 1, self.pretrained, texture)[0]
        rock = self.optimized(f"{name}_exemplar", 256, 1, self.pretrained)
        grids = [photograph / 255, made.clip(0, 255) / 255, rock[0]]
        labels = ["a colour texture", "its realization", "a realization of the exemplar"]
        row = figures.picture_row(f"Pixel optimisation, {name}", grids, labels)
        return [row], self.scores(rock)

    def _pixels(self, size: int) -> Result:
        return self._summary(f"Pixel optimisation, the paper's {size}", self._by_autoencoder(size))

    def _neural(self, size: int) -> Result:
        grids = geomm.sample(self.model(size), 100, seed=self.seed)
        return self._summary(f"Neural synthesis, the paper's {size}", grids)

    def _entropy(self) -> Result:
        """An experiment of geomm's own, on a case small enough to train often."""
        generator = {"steps": self.budget.sweep_steps, "width": 16, "patches": 32}
        thinning = max(_SWEEP_THINNING, self.budget.thinning)
        budget = dataclasses.replace(self.budget, thinning=thinning, generator=generator)
        small = dataclasses.replace(self, budget=budget, folder=self.folder / "sweep")
        models = {f"{times} times λ": small.model(256, times) for times in _SWEEP}
        results = {name: geomm.sample(each, 100, seed=self.seed) for name, each in models.items()}
        rows = [figures.picture_row(name, grids[:4]) for name, grids in results.items()]
        note = f"These have 1/{thinning} of the resolution, and {budget.sweep_steps:,} steps"
        return [*rows, figures.caption_row(note)], {k: small.scores(g) for k, g in results.items()}

    def _walk(self) -> Result:
        model = self.model(256)
        levels = np.linspace(-6, 6, 25)
        z = model.latents(1, seed=self.seed).repeat(len(levels), axis=0)
        z[:, 0] = levels
        grids = np.array([model.decode(one) for one in z])
        changed = ((grids[1:] > 0) != (grids[:-1] > 0)).mean(axis=(1, 2))
        labels = [f"z₀ = {level:g}" for level in levels[::6]]
        row = figures.picture_row("One latent coordinate", grids[::6], labels)
        return [row], {"largest_change_in_a_step_of_0.5": float(changed.max())}

    def figure(self, name: str) -> Result:
        """One figure's rows and scores."""
        if name[-3:].isdecimal():
            return getattr(self, f"_{name[:-3]}")(int(name[-3:]))
        return getattr(self, f"_{name}")()


def _reproduce(values: cli.Values) -> None:
    check_choice("--budget", values.budget, BUDGETS)
    for name in values.figures:
        check_choice("--figures", name, FIGURES)
    budget = BUDGETS[values.budget]
    source = geomm.load_exemplar(values.exemplar)
    if source.grid.ndim != 2 or source.channels.shape[-1] != 1:
        raise GeommError(
            "The paper's experiments need a 2D exemplar of two facies or one continuous variable."
        )
    pretrained = {"encoder": values.pretrained, "encoder_weights": values.encoder_weights or ""}
    check_choice("--pretrained", pretrained["encoder"], PRETRAINED)
    if "pretrained" in values.figures or values.encoder_weights:
        pixel_planning.design(source, 256, "paper", pretrained)
    if values.run:
        pixel_planning.design(source, 256, "paper", {"encoder": geomm.load_model(values.run)})
    out = f"{values.out}/{values.budget}"
    given = cli.given_keys(values)
    encoding = {name: given.get(name, getattr(Config, name)) for name in _ENCODING}
    with folders.locked(out) as folder:
        experiments = Experiments(
            source, budget, folder, values.seed, encoding, pretrained, values.run
        )
        request = {"exemplar": folders.digest(experiments.exemplar.values), "seed": values.seed}
        folders.claim(folder, {"command": "paper"} | request | encoding)
        for name in values.figures:
            rows, scores = experiments.figure(name)
            caption = figures.caption_row(budget.caption)
            plots.stack_rows([*rows, caption], folder / f"{name}.png", 13)
            write_json(folder / f"{name}.json", scores)
            cli.say(f"Wrote {folder / name}.png: {scores}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _reproduce, arguments)


if __name__ == "__main__":
    sys.exit(main())
