"""The exemplar: its variables as channels, its scales and its patches."""
