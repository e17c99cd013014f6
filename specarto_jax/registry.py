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
    "odu-td": "unfolded.WholeGridTD",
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
    "ppo": "policy.CoveragePolicy",
}
# What ``paper=True`` changes. The paper gives no settings for its baselines. Its targets come with the rules.
_AS_WRITTEN = {
    "offline-td": "td.PaperOfflineTD",
    "online-td": "td.PaperOnlineTD",
    "odu-td": "unfolded.PaperUnfoldedTD",
    "ppo": "policy.PaperPolicy",
}
_NOT_IN_THE_PAPER = ("adaptive-td", "kriging")


def _construct(location: str, weights: Path | str | None) -> Any:
    module, name = location.split(".")
    kind = getattr(import_module(f"specarto_jax.{module}"), name)
    if hasattr(kind, "load"):
        return kind.load() if weights is None else kind.load(weights)
    if weights is not None:
        raise ValueError(f"{name} is not trained, so it takes no weights.")
    return kind()


_shipped = cache(lambda location: _construct(location, None))


def _find(table: dict[str, str], what: str, name: Any, weights: Path | str | None, paper: bool) -> Any:
    if not isinstance(name, str) or name not in table:
        raise ValueError(f"There is no {what} {name!r}. Choose one of {', '.join(table)}.")
    if paper and name in _NOT_IN_THE_PAPER:
        raise ValueError(f"{name} is not in the paper. Choose another {what}, or leave out --paper.")
    location = _AS_WRITTEN.get(name, table[name]) if paper else table[name]
    found = _shipped(location) if weights is None else _construct(location, weights)
    if paper and getattr(found, "design", "paper") != "paper":
        raise ValueError(f"{weights} holds the {found.design} design, not the paper's. Train with --paper.")
    return found


def default_names(paper: bool) -> tuple[str, str]:
    """The method and the planner that are used unless others are named."""
    return ("odu-td", "ppo") if paper else (DEFAULT_METHOD, DEFAULT_PLANNER)


def get_method(
    method: str | Reconstructor | None = None,
    *,
    weights: Path | str | None = None,
    emitters: int | None = None,
    paper: bool = False,
) -> Reconstructor:
    """A tuned and calibrated reconstructor.

    Args:
        method: its name, if not the default. One of your own passes through.
        weights: a file of your own trained weights for it.
        emitters: how many there are, if you know.
        paper: whether it is exactly as the paper writes it. The default is then ODU-TD.

    Returns:
        The method, with its weights and the weights of its error bars.
    """
    if not isinstance(method, Reconstructor):
        name = default_names(paper)[0] if method is None else method
        method = calibrated(name, _find(METHODS, "method", name, weights, paper))
    if emitters is None:
        return method
    if not isinstance(emitters, int | np.integer) or not 1 <= emitters <= 8:
        raise ValueError(f"emitters must be a whole number from 1 to 8, not {emitters!r}.")
    if not hasattr(method, "emitters"):
        raise ValueError(f"{type(method).__name__} does not model emitters, so it takes no count of them.")
    return method.replace(emitters=int(emitters))


def get_planner(
    planner: str | Planner | None = None, *, weights: Path | str | None = None, paper: bool = False
) -> Planner:
    """A planner, ready to fly.

    Args:
        planner: its name, if not the default. One of your own passes through.
        weights: a file of your own trained policy.
        paper: whether the policy is the paper's. It is then the default.

    Returns:
        The planner.
    """
    if isinstance(planner, Planner):
        return planner
    return _find(PLANNERS, "planner", default_names(paper)[1] if planner is None else planner, weights, paper)
