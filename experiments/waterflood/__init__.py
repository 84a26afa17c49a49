"""A waterflood in OPM Flow, matched to its well rates."""
