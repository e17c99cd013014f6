"""True maps, the sensing model, data set readers and the scene generator."""

from specarto_jax.scenes.air import Air, AirConfig, generate_air
from specarto_jax.scenes.bank import crop, draw_scene, load_bank
from specarto_jax.scenes.datasets import list_fields
from specarto_jax.scenes.generator import Layout, generate_scene, with_spectra
from specarto_jax.scenes.sampling import flight_readings, scattered_readings
from specarto_jax.scenes.scene import Scene, band_window, sense
from specarto_jax.scenes.spectra import random_spectrum, sinc_spectrum

__all__ = [
    "Air",
    "AirConfig",
    "Layout",
    "Scene",
    "band_window",
    "crop",
    "draw_scene",
    "flight_readings",
    "generate_air",
    "generate_scene",
    "list_fields",
    "load_bank",
    "random_spectrum",
    "scattered_readings",
    "sense",
    "sinc_spectrum",
    "with_spectra",
]
