"""Run folders: resuming, checkpoints and format versions."""
