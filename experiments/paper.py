"""Rerun the experiments of Chan and Elsheikh's paper, and draw its figures.

    python -m experiments.paper --budget=reduced

The reduced budget, at half resolution, ends within an hour on two cores, and 'cpu' takes several.
The full one is the paper's, and needs an accelerator. Every run is kept in the output folder, so
the same command resumes.
"""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import geomm
from experiments import cli, options
from experiments import paper_figures as figures
from experiments.cli import Flag
from geomm import stats
from geomm.conditioning.conditions import Conditions
from geomm.data.exemplar import Exemplar
from geomm.data.patch_source import patch_source
from geomm.errors import GeommError, check_choice
from geomm.io.files import write_json
from geomm.nets import encoders
from geomm.pixels import planning as pixel_planning
from geomm.reporting import plots
from geomm.runs import folders, generator_run, pixel_run
from geomm.training import planning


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
    linear_pixel: dict[str, Any] = dataclasses.field(default_factory=dict)


BUDGETS = {
    "full": Budget("Full budget: the paper's settings", 1, {}, {}, {}, 100),
    "cpu": Budget(
        "CPU budget: the paper's resolution and pixel optimisation; "
        "generators of 1/4 width for 10,000 steps of 32 patches (2,500 at the larger size)",
        1,
        {},
        {},
        {"steps": 10_000, "width": 16, "patches": 32},
        4,
        1 / 4,
    ),
    "reduced": Budget(
        "Reduced budget: half resolution; 200 pixel steps (2,000 for the linear encoders); "
        "generators of 1/8 width for 2,400 steps of 32 patches (600 at the larger size)",
        2,
        {},
        {"steps": 200, "learning_rate": 0.15},
        {"steps": 2400, "width": 8, "patches": 32},
        9,
        1 / 4,
        {"steps": 2000, "learning_rate": 0.02},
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
)
FLAGS: cli.Groups = {
    "Options": (
        Flag("budget", str, "reduced", "'reduced', 'cpu' or 'full'."),
        Flag("figures", list, ",".join(FIGURES), "The figures to draw."),
        dataclasses.replace(options.EXEMPLAR, default="strebelle"),
        Flag("vgg_weights", str, None, "A .safetensors or .npz file of VGG-19, to add its kernel."),
        options.SEED,
        Flag("out", str, "runs/paper", "The folder to write, with a folder for each budget."),
    )
}
Result = tuple[list[plots.Row], dict[str, Any]]


@dataclasses.dataclass
class Study:
    """The paper's experiments on one exemplar in [−1, 1]. Sizes are named as in the paper."""

    exemplar: Exemplar
    budget: Budget
    folder: Path
    seed: int
    vgg_weights: str | None

    @property
    def patch(self) -> int:
        """The side of a patch."""
        return 64 // self.budget.thinning

    def _settings(self, own: dict[str, Any]) -> dict[str, Any]:
        return {"patch_size": self.patch} | self.budget.encoder | own

    def optimized(self, size: int, n: int, encoder: str = "autoencoder") -> np.ndarray:
        """Realizations by pixel optimisation."""
        linear = self.budget.linear_pixel if encoder in ("randproj", "pca") else {}
        vgg = {"vgg_weights": self.vgg_weights} if encoder == "vgg" else {}
        settings = self._settings(self.budget.pixel | linear | vgg | {"encoder": encoder})
        design = pixel_planning.design(
            self.exemplar, size // self.budget.thinning, "paper", settings
        )
        out = self.folder / f"pixels_{encoder}_{size}"
        return np.array(
            list(
                pixel_run.PixelRun(
                    self.exemplar,
                    design,
                    n,
                    self.seed,
                    Conditions.none(design.shape),
                    0,
                    out,
                    True,
                    self.folder / "encoder",
                )
            )
        )

    def model(self, size: int, entropy: bool = True) -> geomm.Model:
        """A trained generator. λ grows with the thinning, so that λ·c stays the paper's."""
        temperature = entropy * (1e-8 if size == 256 else 1e-9) * self.budget.thinning**2
        settings = self._settings(
            self.budget.generator | {"latent": size, "temperature": temperature}
        )
        if size == 512 and "steps" in settings:
            settings["steps"] = round(settings["steps"] * self.budget.large_share)
        design = planning.design(self.exemplar, size // self.budget.thinning, "paper", settings)
        out = self.folder / f"generator_{size}{'' if entropy else '_no_entropy'}"
        return generator_run.run_training(design, self.seed, out, True, self.folder / "encoder")[0]

    def scores(self, grids: np.ndarray) -> dict[str, float]:
        """The figures behind the paper's claims."""
        target, curves = figures.two_point_curves(self.exemplar.values, grids, self.patch)
        sizes = [
            np.bincount(ndimage.label(mask)[0].ravel())[1:]
            for g in grids
            for mask in (g > 0, g <= 0)
        ]
        return {
            "realizations": len(grids),
            "channel_share": float((grids > 0).mean()),
            "grey_share": float((np.abs(grids) < 0.9).mean()),
            "two_point_error": float(np.abs(curves.mean(axis=0) - target).max()),
            "isolated_cells_each": float((np.concatenate(sizes) == 1).sum() / len(grids)),
            "pattern_distance": stats.pattern_distance(self.exemplar.values > 0, grids > 0, (0, 1)),
            "diversity": stats.diversity(grids > 0, (0, 1)),
        }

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
        names = ["randproj", "pca", "autoencoder", *["vgg"] * bool(self.vgg_weights)]
        counts = {"autoencoder": self.budget.pixel_samples}
        results = {name: self.optimized(256, counts.get(name, 4), name)[:4] for name in names}
        rows = [
            figures.picture_row(f"Pixel optimisation, {name}", grids)
            for name, grids in results.items()
        ]
        return rows, {name: self.scores(grids) for name, grids in results.items()}

    def _pixels(self, size: int) -> Result:
        return self._summary(
            f"Pixel optimisation, the paper's {size}",
            self.optimized(size, self.budget.pixel_samples),
        )

    def _neural(self, size: int) -> Result:
        return self._summary(
            f"Neural synthesis, the paper's {size}",
            geomm.sample(self.model(size), 100, seed=self.seed),
        )

    def _entropy(self) -> Result:
        results = {
            name: geomm.sample(self.model(256, name == "λ > 0"), 100, seed=self.seed)
            for name in ("λ > 0", "λ = 0")
        }
        rows = [figures.picture_row(name, grids[:4]) for name, grids in results.items()]
        return rows, {name: self.scores(grids) for name, grids in results.items()}

    def _walk(self) -> Result:
        model, levels = self.model(256), np.linspace(-6, 6, 25)
        z = model.latents(1, seed=self.seed).repeat(len(levels), axis=0)
        z[:, 0] = levels
        grids = np.array([model.decode(one) for one in z])
        changed = ((grids[1:] > 0) != (grids[:-1] > 0)).mean(axis=(1, 2))
        row = figures.picture_row(
            "One latent coordinate", grids[::6], [f"z₀ = {level:g}" for level in levels[::6]]
        )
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
    budget, source = BUDGETS[values.budget], geomm.load_exemplar(values.exemplar)
    if source.grid.ndim != 2 or source.channels.shape[-1] != 1:
        raise GeommError(
            "The paper's experiments need a 2D exemplar of two facies or one continuous variable."
        )
    if values.vgg_weights:
        pixel_planning.design(
            source, 256, "paper", {"encoder": "vgg", "vgg_weights": values.vgg_weights}
        )
    # As a continuous variable, the realizations come back without thresholding.
    exemplar = geomm.load_exemplar(
        source.channels[:: budget.thinning, :: budget.thinning, 0], kind="continuous"
    )
    with folders.locked(f"{values.out}/{values.budget}") as folder:
        folders.claim(
            folder,
            {"command": "paper", "exemplar": folders.digest(exemplar.values), "seed": values.seed},
        )
        study = Study(exemplar, budget, folder, values.seed, values.vgg_weights)
        for name in values.figures:
            rows, scores = study.figure(name)
            plots.stack_rows(
                [*rows, figures.caption_row(budget.caption)], folder / f"{name}.png", 13
            )
            write_json(folder / f"{name}.json", scores)
            cli.say(f"Wrote {folder / name}.png: {scores}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command."""
    return cli.run(__doc__, FLAGS, _reproduce, arguments)


if __name__ == "__main__":
    sys.exit(main())
