"""Each kind of generator: how its network samples, takes conditions and is calibrated."""
