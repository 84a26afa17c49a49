"""The target grid, its zones, and wells and maps on its cells. Nothing here reads a file."""
