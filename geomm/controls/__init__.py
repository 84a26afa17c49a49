"""Geology that changes across the field: rotation, scale, a trend, and a choice of exemplar."""
