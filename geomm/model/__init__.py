"""A trained generator, its calibration, and large grids by tiles."""
