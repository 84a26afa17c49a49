"""Sampling a diffusion model: pure functions over any denoiser."""
