"""What is known beside exact wells and probability maps, for the keyword `evidence`."""

from geomm.evidence.connection import Connection
from geomm.evidence.measured import Measured, Seismic
from geomm.evidence.regions import Allowed, Block

__all__ = ["Allowed", "Block", "Connection", "Measured", "Seismic"]
