"""Readings on the ground: projection, grid, areas, the map and its rasters."""
