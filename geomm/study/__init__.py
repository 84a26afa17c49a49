"""A study: its keys, the inputs that they name, its record in a run folder, and its results."""
