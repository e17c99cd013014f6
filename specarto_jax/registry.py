"""Methods and planners by name."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from specarto_jax.survey.planners import Planner
from specarto_jax.types import Reconstructor
from specarto_jax.uncertainty.error_bars import calibrated

DEFAULT_METHOD = "adaptive-td"
DEFAULT_PLANNER = "route"
# Imported on demand: the policy's distrax alone takes seconds.
METHODS = {
    "adaptive-td": "adaptive.AdaptiveTD",
    "offline-td": "td.OfflineTD",
    "online-td": "td.OnlineTD",
    "odu-td": "unfolded.UnfoldedTD",
    "spc-qv": "baselines.SmoothParafac",
    "lrtc-smooth": "baselines.SmoothLowRank",
    "bnn-sf": "baselines.BayesianUNet",
    "kriging": "baselines.Kriging",
}
PLANNERS = {
    "route": "survey.RoutePlanner",
    "random": "survey.RandomPlanner",
    "lawnmower": "survey.LawnmowerPlanner",
    "greedy": "survey.GreedyPlanner",
    "ppo": "policy.PolicyPlanner",
}


def _construct(location: str, weights: Path | str | None) -> Any:
    module, name = location.split(".")
    kind = getattr(import_module(f"specarto_jax.{module}"), name)
    if hasattr(kind, "load"):
        return kind.load() if weights is None else kind.load(weights)
    if weights is not None:
        raise ValueError(f"{name} is not trained, so it takes no weights.")
    return kind()


_shipped = cache(lambda location: _construct(location, None))


def _find(table: dict[str, str], what: str, name: Any, weights: Path | str | None) -> Any:
    if not isinstance(name, str) or name not in table:
        raise ValueError(f"There is no {what} {name!r}. Choose one of {', '.join(table)}.")
    return _shipped(table[name]) if weights is None else _construct(table[name], weights)


def get_method(
    method: str | Reconstructor | None = None, *, weights: Path | str | None = None, emitters: int | None = None
) -> Reconstructor:
    """A tuned and calibrated reconstructor by name, or the default. One of your own passes through."""
    if not isinstance(method, Reconstructor):
        name = DEFAULT_METHOD if method is None else method
        method = calibrated(name, _find(METHODS, "method", name, weights))
    if emitters is None:
        return method
    if not isinstance(emitters, int | np.integer) or not 1 <= emitters <= 8:
        raise ValueError(f"emitters must be a whole number from 1 to 8, not {emitters!r}.")
    if not hasattr(method, "emitters"):
        raise ValueError(f"{type(method).__name__} does not model emitters, so it takes no count of them.")
    return method.replace(emitters=int(emitters))


def get_planner(planner: str | Planner | None = None, *, weights: Path | str | None = None) -> Planner:
    """A planner by name, or the default. One of your own passes through."""
    if isinstance(planner, Planner):
        return planner
    return _find(PLANNERS, "planner", DEFAULT_PLANNER if planner is None else planner, weights)
