"""The target grid, and wells and maps on its cells. Nothing here reads a file."""
