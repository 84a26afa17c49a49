"""Fitting the witness to the generator's own realizations, after the last step of training.

In the kernel's features φ the witness is w·φ. Under the paper's target it is the gap that is left
between the exemplar's mean embedding and the realizations', over the temperature:

    μ(exemplar) − μ(w) = λ w

Newton's method solves that. By linear response, μ moves with w as the features vary from one part
of a realization to another.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from geomm.conditioning.controls import SCALES, Maps
from geomm.diffusion.embedding import block_patches, similarities_to
from geomm.diffusion.network import DenoisingNetwork
from geomm.diffusion.witness import Landmarks
from geomm.exemplars.variables import Variables, activate, channel_owners, discretize
from geomm.grid import Shape
from geomm.model.calibration import SEED, Calibration, tables_for
from geomm.model.generator import Images
from geomm.model.model import Model, with_generator


@functools.partial(jax.jit, static_argnums=0)
def _cells(variables: Variables, logits: Array) -> Array:
    return discretize(variables, activate(variables, logits))


def newton(
    measure: Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]],
    weights: np.ndarray,
    turns: int,
    temperature: float,
    longest: np.ndarray,
    largest: Any = np.inf,
    changes: tuple[float, float] = (1 / 3, 1.5),
) -> np.ndarray:
    """The (rows, features) w with gap(w) = λ w. `measure` gives the gap and its response at a turn.

    The response is only rough, so the secant of each step sets the gain of the next, within these
    `changes` (Barzilai and Borwein, 1988). Once the gap is all chance, that shortens the steps, and
    the result is the mean of the last half. No weight moves further than the `longest` at once,
    or grows beyond the `largest`.
    """
    gain = 1.0
    path = [weights]
    before = None
    for turn in range(turns):
        gap, response = measure(path[-1], turn)
        lacking = gap - temperature * path[-1]
        stiffness = response + temperature * np.eye(len(response))
        if before is not None:
            step = path[-1] - path[-2]
            expected = np.sum(step @ stiffness * step)
            if (observed := np.sum(step * (before - lacking))) > 0:
                gain = np.clip(expected / observed, *np.multiply(gain, changes))
        step = gain * np.linalg.solve(stiffness, lacking.T).T
        step /= np.maximum(np.abs(step / longest).max(axis=1, keepdims=True) / min(gain, 1), 1)
        path.append(np.clip(path[-1] + step, -largest, largest))
        before = lacking
    return np.mean(path[-max(1, turns // 2) :], axis=0)


@dataclasses.dataclass(frozen=True)
class Survey:
    """How a generator's witness is fitted.

    Attributes:
        temperature: λ.
        work: The cells of the realizations, times their passes.
    """

    temperature: float
    work: int


class Rung(NamedTuple):
    """A count of passes, the turns of a fit, and the realizations of each turn and case.

    It fits the `whole` witness, or else its linear part. The `last` one of its passes gives their
    calibration.
    """

    passes: int
    turns: int
    images: int
    whole: bool = False
    last: bool = True


@dataclasses.dataclass
class Surveyor:
    """The fit for one model. A case is one exemplar at one scale, under a trend of one direction.

    Each is measured by itself.

    Attributes:
        turns: Those of each rung at the model's own passes.
        other_passes, other_turns: The further rungs, if they have half or twice the passes.
        unfitted_passes: So few cannot follow a tilt, and get a bias on their logits.
        other_share: The realizations of a turn there, over those at its own passes.
        drawing: The passes that cost as much as drawing the contacts.
        saturated: A tilt levels off at high noise, which leaves about this share of its effect.
        least_response: What is added to each channel's. One that never varies still answers a tilt.
        longest: The longest step of a linear weight, and of any other.
        largest_at_knot: Thin layers cannot reach every knot's proportions, and a weight that goes
            on trying spoils them.
    """

    model: Model
    survey: Survey
    passes: int
    turns: tuple[int, int, int] = (3, 3, 4)
    other_turns: int = 3
    other_passes: tuple[int, ...] = (32, 10, 4)
    unfitted_passes: tuple[int, ...] = (2, 1)
    other_share: float = 0.5
    drawing: int = 6
    saturated: float = 0.5
    least_response: float = 1.0
    longest: tuple[float, float] = (0.25, 2)
    largest_at_knot: float = 0.5

    def __post_init__(self) -> None:
        self._network = cast(DenoisingNetwork, self.model.spec.network)
        self._parts = self.model.calibration.parts
        self._shape = self._survey_shape()
        self._cases = list(self._each_case())
        if not (self._network.controls and self._network.controls.trend):
            # All of a periodic image is then the same rock, so none of it need be a margin.
            generator: Any = self.model.spec.generator
            no_margin = dataclasses.replace(generator, margin=(0,) * len(self._shape))
            self.model = with_generator(self.model, no_margin)

    def _survey_shape(self) -> Shape:
        """A volume is often only a few bodies wide, and its size then moves its proportions.

        So does the steepness of a trend. Both are therefore surveyed at the model's own size.
        """
        spec, stride = self.model.spec, self._network.stride
        shape = 2 * np.array(spec.generator.training_shapes[1]) - stride
        if len(stride) == 3:
            shape = np.minimum(spec.shape, shape)
        elif self._network.controls and self._network.controls.trend:
            shape = np.minimum(spec.shape, 2 * shape)
        return tuple(np.maximum(shape, stride).tolist())

    def _trends(self) -> list[np.ndarray | None]:
        """A map of any trend for each of its `directions`."""
        if not (controls := self._network.controls) or not controls.trend:
            return [None]
        last = len(self._shape) - 1
        rising = controls.laid_trend(self._shape, controls.trend_axis)
        across = controls.laid_trend(self._shape, last - (controls.trend_axis == last))
        return [rising, np.flip(rising), across]

    def _knots(self, maps: Maps) -> np.ndarray:
        """The (knots, cells) weights of a realization's cells. Without a trend it has one knot."""
        if not (controls := self._network.controls) or not controls.trend:
            return np.ones((1, math.prod(self._shape)), np.float32)
        trend = np.broadcast_to(maps["trend"][..., 0], self._shape).ravel()
        knots = np.arange(len(controls.knots), dtype=np.float32)[:, None]
        return np.maximum(1 - np.abs(trend - knots), 0)

    def _each_case(self) -> Iterator[tuple[Maps, np.ndarray]]:
        """Each one's maps, and the (knots, channels) means that it is to have."""
        controls = self._network.controls
        ndim = len(self._shape)
        exemplars = max(len(controls.shares), 1) if controls else 1
        offsets = controls.offsets if controls and controls.offsets else 0
        means = np.add(self._network.mean, offsets).reshape(exemplars, -1, self._network.channels)
        scales = SCALES if controls and controls.scale else [0]
        for scale, trend, exemplar in itertools.product(scales, self._trends(), range(exemplars)):
            values = {"scale": np.full(ndim, scale), "exemplar_map": np.eye(exemplars)[exemplar]}
            maps: Maps = {k: v.reshape(*[1] * ndim, -1).astype("f4") for k, v in values.items()}
            maps["trend"] = trend
            usual = self.model.controls or {}
            yield {name: maps.get(name, m) for name, m in usual.items()}, means[exemplar]

    @functools.cached_property
    def rungs(self) -> list[Rung]:
        """Each starts from the last one with the nearest count of passes.

        Far from the exemplar's proportions no feature of patches answers linearly. So where the
        witness has such, a first rung mends the proportions, and a third restores them.
        """
        cells = math.prod(np.add(self._shape, self._network.stride).tolist())
        work = self.survey.work * math.sqrt(len(self._trends()))
        each_turn = work / sum(self.turns) / len(self._cases)
        count = max(1, round(each_turn / (self.passes + self.drawing) / cells))
        fewer = math.ceil(self.other_share * count)
        rungs = [Rung(self.passes, sum(self.turns), count)]
        if "basis" in self._parts:
            own = enumerate(self.turns)
            rungs = [Rung(self.passes, turns, count, whole=i == 1, last=i == 2) for i, turns in own]
        others = [Rung(passes, self.other_turns, fewer) for passes in self.other_passes]
        others += [Rung(passes, 0, fewer) for passes in self.unfitted_passes]
        return rungs + [rung for rung in others if _octaves(rung.passes, self.passes) >= 1]

    def _needs_tables(self, rung: Rung) -> bool:
        continuous = not all(variable.codes for variable in self.model.spec.variables)
        return not rung.turns or (continuous and rung.last)

    @property
    def realizations(self) -> int:
        """How many the whole fit makes."""
        turns = ((rung.turns + self._needs_tables(rung)) * rung.images for rung in self.rungs)
        return sum(turns) * len(self._cases)

    def _parts_for(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The calibration's, for (cases, knots, features) weights."""
        channels = self._network.channels
        parts = {"linear": weights[..., :channels].reshape(-1, channels)}
        if "basis" in self._parts:
            factors = self._parts["basis"] @ weights[0, 0, channels:]
            parts["weights"] = factors.reshape(len(self._parts["landmarks"]), -1)
        return self._parts | {name: part.astype(np.float32) for name, part in parts.items()}

    def _part_of(self, cells: Any) -> np.ndarray:
        """The number of the part in which each of the cells lies, given their indices by axis."""
        sides = (3 if len(self._shape) == 2 else 2,) * len(self._shape)
        axes = zip(cells, sides, self._shape, strict=True)
        return np.ravel_multi_index([index * side // n for index, side, n in axes], sides)

    def _measure(
        self, made: Any, knots: np.ndarray, means: np.ndarray, places: int = 4096
    ) -> tuple[Any, Any]:
        """The gap at each knot of any trend, and its response, from the logits of realizations.

        Their patches are taken at so many `places`.
        """
        rng = np.random.default_rng(0)
        parts = self._part_of(np.indices(self._shape).reshape(len(self._shape), -1))
        wanted = knots.T @ means.astype(np.float32)
        shares = knots / np.maximum(knots.sum(axis=1, keepdims=True), 1)
        gaps = []
        by_part = []
        for logits in made:
            cells = _cells(self.model.spec.variables, logits)
            lacking = wanted - np.reshape(cells, wanted.shape)
            gap = [shares @ lacking]
            in_parts = [_means_by(parts, lacking)]
            if "basis" in self._parts:
                centres = rng.integers(self._shape, size=(places, len(self._shape)))
                patches = block_patches(self._network, cells, centres)
                landmarks = Landmarks(self._parts["landmarks"], self._parts["lengths"])
                similarities = similarities_to(landmarks, patches)
                lacking = self._parts["embedding"] - np.asarray(similarities) @ self._parts["basis"]
                gap.append(lacking.mean(axis=0, keepdims=True))
                in_parts.append(_means_by(self._part_of(centres.T), lacking))
            gaps.append(np.hstack(gap))
            by_part.append(np.hstack(in_parts))
        # What every realization gets wrong in one part is no chance.
        axis = 0 if len(by_part) > 1 else 1
        chance = np.vstack(by_part - np.mean(by_part, axis, keepdims=True))
        count = np.shape(by_part)[axis]
        spread = chance.T @ chance / len(chance) * count / max(count - 1, 1)
        spread *= parts.size / len(by_part[0])
        return np.mean(gaps, axis=0, dtype=float), self.saturated * spread / self._network.middle**2

    def _fit(
        self, images: Images, rung: Rung, weights: np.ndarray, case: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """One case's weights, and its channels' response."""
        maps, means = self._cases[case]
        knots = self._knots(maps)
        model = self.model.with_passes(rung.passes).replace(controls=maps or None)
        channels = self._network.channels
        free = slice(None if rung.whole else channels)
        weights = weights.copy()
        responses = []
        is_linear = np.arange(weights.shape[-1]) < channels
        seed = SEED - sum(self.turns) * self.rungs.index(rung)

        def measure(trial: np.ndarray, turn: int) -> tuple[np.ndarray, np.ndarray]:
            weights[case, :, free] = trial
            tilted = model.replace(calibration=Calibration((), self._parts_for(weights)))
            made = images(tilted, rung.images, self._shape, seed - turn)
            gap, response = self._measure(made, knots, means)
            responses.append(response)
            stiffer = np.mean(responses, axis=0) + np.diag(self.least_response * is_linear)
            return gap[:, free], stiffer[free, free]

        longest = np.where(is_linear, *self.longest)[free]
        largest = self.largest_at_knot if len(means) > 1 else np.inf
        start = weights[case, :, free].copy()
        fitted = newton(measure, start, rung.turns, self.survey.temperature, longest, largest)
        weights[case, :, free] = fitted
        return weights[case], np.diag(np.mean(responses, axis=0))[:channels]

    def _tables(self, images: Images, rung: Rung, parts: dict) -> tuple[np.ndarray, ...]:
        """A bias would roughen contacts that are drawn, so facies have none where a tilt serves."""
        variables = self.model.spec.variables
        if not self._needs_tables(rung):
            return tuple(np.zeros(variable.width, np.float32) for variable in variables)
        model = self.model.with_passes(rung.passes).replace(calibration=Calibration((), parts))
        controls = self._network.controls
        shares = np.array(controls.shares if controls and controls.shares else [1])
        counts = rung.images * np.resize(shares * len(shares), len(self._cases))
        made = (
            images(model.replace(controls=maps or None), max(1, round(count)), self._shape, SEED)
            for (maps, _), count in zip(self._cases, counts, strict=True)
        )
        tables = tables_for(variables, itertools.chain.from_iterable(made))
        unbiased = [bool(variable.codes and rung.turns) for variable in variables]
        return tuple(table * (not none) for table, none in zip(tables, unbiased, strict=True))

    def calibration(self, images: Images, least: float = 0.05) -> Calibration:
        """For the model's own passes and for others. No channel's response is below the `least`."""
        cases = range(len(self._cases))
        knots = len(self._cases[0][1])
        features = self._network.channels + len(self._parts.get("embedding", ()))
        fitted = {self.passes: np.zeros((len(cases), knots, features))}
        # Among several facies, each also gains what the others give up.
        gains = np.array([1 + (v.width > 1) for v in channel_owners(self.model.spec.variables)])
        ladder = {}
        for rung in self.rungs:
            weights = fitted[min(fitted, key=functools.partial(_octaves, rung.passes))]
            if rung.turns:
                fits = [self._fit(images, rung, weights, case) for case in cases]
                weights, responses = map(np.array, zip(*fits, strict=True))
                fitted[rung.passes] = weights
            if rung.passes == self.passes:
                response = gains * responses.mean(axis=0)
            parts = self._parts_for(weights) | {"response": response.clip(least).astype("f4")}
            ladder[str(rung.passes)] = Calibration(self._tables(images, rung, parts), parts)
        return ladder[str(self.passes)].replace(passes=ladder)


def _means_by(groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The mean of the rows in each group that has any."""
    counts = np.bincount(groups)
    totals = np.stack([np.bincount(groups, column) for column in rows.T], axis=1)
    return totals[counts > 0] / counts[counts > 0, None]


def _octaves(passes: int, other: int) -> float:
    return abs(math.log2(passes / other))
