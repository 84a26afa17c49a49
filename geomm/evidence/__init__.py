"""What is known beside exact wells and probability maps, for the keyword `evidence`."""

from geomm.evidence.allowed import Allowed
from geomm.evidence.block import Block
from geomm.evidence.connection import Connection
from geomm.evidence.measured import Measured
from geomm.evidence.seismic import Seismic

__all__ = ["Allowed", "Block", "Connection", "Measured", "Seismic"]
