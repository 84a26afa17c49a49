"""Reading and writing grids and points."""
