"""NMSE against flight step: the paper's Figure 4, with greedy, lawnmower and the default system beside it."""

from __future__ import annotations

import argparse
from typing import Any

import harness
import jax
import numpy as np

import specarto_jax as sj
from specarto_jax.scenes import Scene
from specarto_jax.survey import Environment, Planner, SurveyConfig, Surveyor, run_episode

SYSTEMS = [("odu-td", planner) for planner in ("ppo", "random", "greedy", "lawnmower")]
SYSTEMS += [("spc-qv", "ppo"), ("lrtc-smooth", "ppo"), ("adaptive-td", "route"), ("adaptive-td", "lawnmower")]
_SLOW = ("spc-qv", "lrtc-smooth")  # these fly half of the scenes


def fly(
    args: argparse.Namespace, method: sj.Reconstructor, planner: Planner, scenes: list[Scene], first: int = 0
) -> dict[str, Any]:
    """Each scene's NMSE and energy at every map update, from a start that depends on the scene alone."""
    config = SurveyConfig(horizon=9) if args.quick else SurveyConfig()
    env, updates = Environment(Surveyor(method, config)), slice(config.update_every - 1, None, config.update_every)
    traces = [run_episode(env, planner, harness.key(args, 3, i), scene)[1] for i, scene in enumerate(scenes, first)]
    traces = jax.device_get(traces)
    return {
        "nmse": [trace.nmse[updates] for trace in traces],
        "energy_j": np.mean([trace.energy_j[updates] for trace in traces], 0),
        "every": config.update_every,
    }


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    added = harness.added_methods(args)
    systems = (SYSTEMS[:2] if args.quick else SYSTEMS) + [(name, "ppo") for name in added]
    kinds = harness.scenes(args)
    for method, planner in systems:
        for kind, scenes in kinds.items():
            flown = scenes[: -(-len(scenes) // 2)] if method in _SLOW else scenes
            system = sj.get_method(added.get(method, method)), sj.get_planner(planner)
            results.measure(f"{kind}/{method} + {planner}", fly, args, *system, flown)


if __name__ == "__main__":
    harness.run("active", harness.parser(__doc__), experiment)
