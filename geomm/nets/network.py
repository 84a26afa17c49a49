"""What every generator's network has."""

from typing import Any, Protocol

from geomm.grid import Shape
from geomm.nets.controls import Controls


class Network(Protocol):
    """A Flax module. Its fields are its layout, which a run stores."""

    @property
    def channels(self) -> int:
        """The channels of the output."""

    @property
    def nugget(self) -> tuple[bool, ...]:
        """For each channel, whether it is free to vary from cell to cell."""

    @property
    def coarsening(self) -> Shape:
        """The block of cells that its finest features stand for."""

    @property
    def stride(self) -> Shape:
        """The period of its lattice along each axis. A realization is shifted within it."""

    @property
    def controls(self) -> Controls | None:
        """The controls that it takes, if any."""

    def bind(self, *arguments: Any, **options: Any) -> Any:
        """Flax's."""
