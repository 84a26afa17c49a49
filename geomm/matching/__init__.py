"""History matching: steering the passes of the default generator by a forward model."""
