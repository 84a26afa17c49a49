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
_PATIENCE, _TIGHTER, _TIGHTEST = 24, 0.6, 0.02
# A cell costs its chance of being a barrier, and a little for its length.
_LENGTH, _INACTIVE, _FAR, _SETTLED = 1e-3, 10.0, 1e5, 1e-2
# Paths that cost so much more than the best count 1/e. Bodies apart have this many cells between.
_NEAR, _BARRIER = 0.5, 3.0


def least_costs(costs: Array, starts: Any) -> Array:
    """The least sum of the cells' costs along a path from any of the starts, both ends included."""

    def sweeps(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found = carry[0]
        for axis in range(costs.ndim):
            for reverse in (False, True):
                sums = lax.cumsum(costs, axis, reverse)
                found = jnp.minimum(found, sums + lax.cummin(found - sums, axis, reverse))
        return found, (carry[0] - found).max()

    first = jnp.full_like(costs, _FAR).at[*starts.T].set(costs[*starts.T])
    return lax.while_loop(lambda carry: carry[1] > _SETTLED, sweeps, (first, jnp.float32(_FAR)))[0]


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

    def misfits(self, channels: Array) -> Array:
        costs = 1 + _LENGTH - self.expected(channels, self.index, self.table).clip(0, 1)
        costs = costs if self.active is None else jnp.where(self.active, costs, _INACTIVE)
        fixed = lax.stop_gradient(costs)
        through = least_costs(fixed, self.first) + least_costs(fixed, self.second) - fixed
        weights = jnp.exp(((best := through.min()) - through) / _NEAR)
        change = (weights * (costs - fixed)).sum(keepdims=True).ravel()
        # The near paths together count as one: by their barrier, or where there is none by length.
        joining = best * (1 + change / (weights * fixed).sum()) / (1 + best / 2)
        parting = jnp.where(
            best < _BARRIER, _BARRIER - best - change * self.length / weights.sum(), 0
        )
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
        return self.replace(slack=max(_TIGHTER ** (attempt - _PATIENCE), _TIGHTEST))


@dataclasses.dataclass(frozen=True, eq=False)
class Connection(Evidence):
    """One body touches both of two regions, such as two wells, or none does.

    Attributes:
        first, second: The regions, as docs/evidence.md lists them.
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
        index, active = setting.variable(self.variable, True), setting.target.active
        first, second = (regions.cells_of(end, setting)[0] for end in (self.first, self.second))
        table, connected = setting.among(self.facies, index), bool(self.connected)
        length = 1 + float(scipy.spatial.KDTree(first).query(second, p=1)[0].min())
        return _Path(setting.variables, first, second, table, active, connected, length, 1.0, index)
