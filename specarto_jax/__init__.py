"""Map received power over space and frequency from sparse readings, and plan where to fly next.

Names are imported on first use, so that importing the package does not load JAX.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from specarto_jax.ground.ground_map import GroundMap
    from specarto_jax.ground.making import map_readings
    from specarto_jax.logs.reading import read
    from specarto_jax.logs.readings import Readings
    from specarto_jax.mapping import Emitter, Result
    from specarto_jax.mapping.reconstruct import reconstruct
    from specarto_jax.pilot import Order, Pilot
    from specarto_jax.registry import get_method, get_planner
    from specarto_jax.types import Factors, Measurements, Reconstructor, Site, nmse

__version__ = "0.1.0"
__all__ = [
    "Emitter",
    "Factors",
    "GroundMap",
    "Measurements",
    "Order",
    "Pilot",
    "Readings",
    "Reconstructor",
    "Result",
    "Site",
    "get_method",
    "get_planner",
    "map_readings",
    "nmse",
    "read",
    "reconstruct",
]
_HOMES = {
    "ground.ground_map": ("GroundMap",),
    "ground.making": ("map_readings",),
    "logs.reading": ("read",),
    "logs.readings": ("Readings",),
    "mapping": ("Emitter", "Result", "reconstruct"),
    "pilot": ("Order", "Pilot"),
    "registry": ("get_method", "get_planner"),
    "types": ("Factors", "Measurements", "Reconstructor", "Site", "nmse"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
