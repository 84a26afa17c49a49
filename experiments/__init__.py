"""Commands: flags in, a few library calls, files out. Run each with `python -m`."""
