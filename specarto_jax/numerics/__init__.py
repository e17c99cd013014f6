"""Gaussian processes, grids, network layers, and long methods as compiled stages."""
