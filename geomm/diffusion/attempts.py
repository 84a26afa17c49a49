"""Realizations under evidence. Each is drawn by itself, and again until it meets all of it."""

import collections
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

from geomm import devices
from geomm.conditioning.conditions import Conditions
from geomm.conditioning.correction import finalize
from geomm.conditioning.evidence import uncertain_cells
from geomm.diffusion import uncertain_wells
from geomm.diffusion.generator import all_passes, diffusion_of
from geomm.model.model import Model, start_draw
from geomm.model.stack import Stack

ATTEMPTS = 40
_LISTED = 5


def missing(conditions: Conditions) -> Callable[[np.ndarray], list[str]]:
    """A function that names the evidence which a realization misses."""
    target = conditions.target
    judges = dict(
        zip(conditions.names, (d.judge(target) for d in conditions.evidence), strict=True)
    )
    return lambda grid: [n for n, met in judges.items() if not met(grid.reshape(*target.shape, -1))]


def guiding(conditions: Conditions, attempt: int) -> Conditions:
    """With the evidence as it guides after so many draws have missed."""
    data = (datum.at(attempt) for datum in conditions.evidence)
    return conditions.replace(evidence=tuple(datum for datum in data if datum is not None))


def realizations(
    model: Model, numbers: range, seed: int, conditions: Conditions, stack: Stack
) -> Iterator[tuple[np.ndarray, Conditions]]:
    """Each one's logits on the target, and its conditions, with the hard data that it drew."""
    variables, model = model.spec.variables, jax.device_put(stack.model(model))
    missed_by, drawn = missing(conditions), model.spec.generator.draws_facies
    trust = (
        None if conditions.doubt is None else uncertain_wells.trust(model, conditions, stack, seed)
    )

    def one(index: int) -> tuple[list[str], np.ndarray, Conditions]:
        best = None
        for attempt in range(ATTEMPTS):
            rng, shift = start_draw(model, seed, index, attempt)
            z = rng.standard_normal(model.spec.generator.latent_shape(stack.shape), np.float32)
            own = conditions
            if trust is not None:
                kept = np.where(rng.random(trust.shape) < trust, own.values, np.nan)
                own = own.with_wells(variables, own.cells, kept)
            if uncertain := uncertain_cells(variables, own):
                own = uncertain_wells.drawn(model, own, uncertain, stack, (shift, z[0]), rng)
            fields = stack.conditions(guiding(own, attempt)).fields
            logits = stack.fold(
                np.asarray(all_passes(model, z[None], shift[None], fields, "logits"))[0]
            )
            missed = (
                missed_by(finalize(variables, own, logits, drawn=drawn)) if own.evidence else []
            )
            best = (missed, logits, own) if best is None or len(missed) <= len(best[0]) else best
            if not missed:
                break
        assert best is not None
        return best

    counts: collections.Counter[str] = collections.Counter()
    most = diffusion_of(model).at_once(stack.conditions(conditions))
    for missed, logits, own in devices.on_each_core(one, numbers, most):
        counts.update(missed)
        yield logits, own
    if counts:
        listed = ", ".join(f"{count} miss {name}" for name, count in counts.most_common(_LISTED))
        warnings.warn(
            f"After {ATTEMPTS} draws each, of {len(numbers)} realization(s) {listed}. Check that "
            "evidence against the other data and the exemplar.",
            stacklevel=2,
        )
