"""Simulators as functions from a grid and its properties to the rows of a table."""
