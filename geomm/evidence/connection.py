"""Two places that are, or are not, in one body."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from geomm.arrays import static
from geomm.errors import GeommError
from geomm.evidence import regions
from geomm.evidence.protocol import Datum, Evidence, Judge, Setting
from geomm.field.links import Links
from geomm.field.target import Target

# So many draws go unguided, since one of those that meets it is an exact sample.
_PATIENCE = 24


def least_costs(costs: Array, starts: Any, far: float = 1e5, settled: float = 1e-2) -> Array:
    """The least sum of the cells' costs along a path from any of the starts, both ends included."""

    def sweeps(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        least = carry[0]
        for axis in range(costs.ndim):
            for reverse in (False, True):
                sums = lax.cumsum(costs, axis, reverse)
                least = jnp.minimum(least, sums + lax.cummin(least - sums, axis, reverse))
        return least, (carry[0] - least).max()

    first = jnp.full_like(costs, far).at[*starts.T].set(costs[*starts.T])
    return lax.while_loop(lambda carry: carry[1] > settled, sweeps, (first, jnp.float32(far)))[0]


class _Path(Datum):
    """Its misfit is the barrier on the best path. That knows no faults, but its judge does."""

    first: Any
    second: Any
    table: Any
    active: Any
    connected: Any
    length: Any
    slack: Any
    index: int = static()
    tighter: float = static(0.6)  # Each draw that is guided has this share of the last one's slack.
    tightest: float = static(0.02)
    # A cell costs its chance of being a barrier, and this for its length.
    length_cost: float = static(1e-3)
    inactive_cost: float = static(10.0)
    near: float = static(0.5)  # Paths that cost so much more than the best count 1/e.
    barrier: float = static(3.0)  # Bodies that are apart have this many cells between them.

    def misfits(self, channels: Array) -> Array:
        costs = 1 + self.length_cost - self.expected(channels, self.index, self.table).clip(0, 1)
        costs = costs if self.active is None else jnp.where(self.active, costs, self.inactive_cost)
        fixed = lax.stop_gradient(costs)
        through = least_costs(fixed, self.first) + least_costs(fixed, self.second) - fixed
        weights = jnp.exp(((best := through.min()) - through) / self.near)
        change = (weights * (costs - fixed)).sum(keepdims=True).ravel()
        # The near paths together count as one: by their barrier, or where there is none by length.
        joining = best * (1 + change / (weights * fixed).sum()) / (1 + best / 2)
        lacking = self.barrier - best - change * self.length / weights.sum()
        parting = jnp.where(best < self.barrier, lacking, 0)
        return jnp.where(self.connected, joining, parting) / self.slack

    def judge(self, target: Target) -> Judge:
        links = Links(target)

        def met(grid: np.ndarray) -> bool:
            net = self.exact(grid, self.index, self.table) > 0
            reached = links.reached(net if self.active is None else net & self.active, self.first)
            return bool(reached[*self.second.T].any()) == self.connected

        return met

    def at(self, attempt: int) -> Self | None:
        if attempt < _PATIENCE:
            return None
        return self.replace(slack=max(self.tighter ** (attempt - _PATIENCE), self.tightest))


@dataclasses.dataclass(frozen=True, eq=False)
class Connection(Evidence):
    """One body touches both of two regions, such as two wells, or none does.

    Attributes:
        first, second: The regions, as docs/evidence.md lists them.
        connected: False says that no body touches both.
        facies: Those that make the bodies. By default the net ones, which are all but the shale.
        variable: Its name, if the exemplar has several of facies.
    """

    first: Any
    second: Any
    connected: bool = True
    _: dataclasses.KW_ONLY
    facies: Any = None
    variable: str | None = None

    def on(self, setting: Setting) -> Datum:
        if not isinstance(self.connected, bool | np.bool_):
            raise GeommError(f"connected is true or false, not {self.connected!r:.60}.")
        index = setting.variable(self.variable, True)
        active = setting.target.active
        first, second = (regions.cells_of(end, setting)[0] for end in (self.first, self.second))
        table = setting.among(self.facies, index)
        connected = bool(self.connected)
        length = 1 + float(scipy.spatial.KDTree(first).query(second, p=1)[0].min())
        return _Path(setting.variables, first, second, table, active, connected, length, 1.0, index)
