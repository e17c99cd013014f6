"""NMSE against flight step: the paper's Figure 4, as written and as shipped, with other planners beside it."""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

import harness
import jax
import numpy as np
from designs import method_named

import specarto_jax as sj
from specarto_jax.scenes import Scene
from specarto_jax.survey import Environment, Planner, SurveyConfig, Surveyor, run_episode

SCENES = 384  # a few bad flights weigh much in a mean: with 96, one of them moved a lead by half a decibel
_SLOW, _SLOWEST = 4, 16  # such systems fly one scene in so many


class System(NamedTuple):
    method: str
    planner: str
    papers_planning: bool = False  # its targets, and its policy
    one_in: int = 1

    @property
    def label(self) -> str:
        return f"{self.method} + {self.planner}{' (paper)' * self.papers_planning}"


SYSTEMS = [
    *(System("odu-td", planner) for planner in ("ppo", "random", "greedy", "lawnmower", "route")),
    *(System(f"odu-td ({design})", "ppo") for design in ("no caution", "windowed")),
    *(System("odu-td (paper)", planner, one_in=_SLOWEST) for planner in ("ppo", "greedy")),
    *(System("odu-td (paper)", planner, True, one_in=_SLOWEST) for planner in ("greedy", "ppo", "random")),
    *(System(method, "ppo", paper, one_in=_SLOWEST) for method in ("spc-qv", "lrtc-smooth") for paper in (False, True)),
    *(System("adaptive-td", planner, one_in=_SLOW) for planner in ("route", "lawnmower")),
]


def fly(
    args: argparse.Namespace, method: sj.Reconstructor, planner: Planner, scenes: list[Scene], **rules: Any
) -> dict[str, Any]:
    """Each scene's last and highest NMSE, and the mean and worst at each map update. Starts go by the scene alone."""
    config = SurveyConfig(**rules | ({"horizon": 9} if args.quick else {}))
    env, updates = Environment(Surveyor(method, config)), slice(config.update_every - 1, None, config.update_every)
    traces = [run_episode(env, planner, harness.key(args, 3, i), scene)[1] for i, scene in enumerate(scenes)]
    errors = np.array([trace.nmse[updates] for trace in jax.device_get(traces)])
    curves = {"mean": errors.mean(0), "worst": errors.max(0), "every": config.update_every}
    return {"final": errors[:, -1], "highest": errors.max(1), **curves}


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    added, kinds = harness.added_methods(args), harness.scenes(args)

    def flights(system: System, scenes: list[Scene]) -> dict[str, Any]:
        method = added.get(system.method) or method_named(system.method)
        flown = scenes[: -(-len(scenes) // system.one_in)]
        planner = sj.get_planner(system.planner, paper=system.papers_planning)
        return fly(args, method, planner, flown, paper=system.papers_planning)

    for system in (SYSTEMS[:2] if args.quick else SYSTEMS) + [System(name, "ppo") for name in added]:
        for kind, scenes in kinds.items():
            results.measure(f"{kind}/{system.label}", flights, system, scenes)


if __name__ == "__main__":
    options = harness.parser(__doc__)
    options.set_defaults(scenes=SCENES)
    harness.run("active", options, experiment)
