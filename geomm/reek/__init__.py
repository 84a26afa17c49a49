"""The tutorial on Equinor's Reek field: its files and its study, and a waterflood in OPM Flow."""

from geomm.reek.tutorial import fetch, flood

__all__ = ["fetch", "flood"]
