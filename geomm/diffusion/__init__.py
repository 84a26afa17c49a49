"""The default generator: a denoiser, its windows, loss and recipe, and its solver."""
