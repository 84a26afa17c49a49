"""Loss terms, one in each file. Subclass `Term` to add your own."""

from geomm.losses.term import Batch, Term

__all__ = ["Batch", "Term"]
