"""The shipped policy on other grids and batteries, its time for a decision, and how it compares with further runs.

Each --run is the --out of a finished `specarto train policy`. --validation-data names the scenes that score them.
"""

from __future__ import annotations

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import harness
import jax
from active import fly

import specarto_jax as sj
from specarto_jax.scenes import Scene, with_spectra
from specarto_jax.scenes.bank import crops
from specarto_jax.scenes.datasets import list_fields
from specarto_jax.survey import Environment, SurveyConfig, Surveyor

_PLANNERS = ("ppo", "greedy", "lawnmower", "route")
_SCENES, _VALIDATION_SEED = 48, 5
# Cells on a side, and shares of the paper's battery. Training saw at most 100 cells, and at most one battery.
_SURVEYS = ((64, 0.4), (128, 1.0), (128, 2.0), (100, 0.35), (100, 1.8))
_SLOTS_TIMED = 60


def _curve(folder: Path, figure: str) -> dict[str, list[float]]:
    rows = [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]
    return {"episodes": [row["episodes"] for row in rows], "error_db": [row[figure] for row in rows]}


def _validation_scenes(args: argparse.Namespace) -> dict[str, list[Scene]]:
    """A folder's validation layouts, and a tile file whole, since its city is one that training never saw."""
    groups = [list_fields(path, "validation" if path.is_dir() else "all") for path in args.validation_data]
    layouts = {entries[0].kind: crops(entries, args.scenes, _VALIDATION_SEED) for entries in groups}
    return {
        kind: [with_spectra(harness.key(args, index), layout) for index, layout in enumerate(found)]
        for kind, found in layouts.items()
    } or harness.scenes(args, "validation")


def _decisions(env: Environment, scene: Scene, key: jax.Array, slots: int, rounds: int) -> dict[str, Any]:
    """Each planner on the same states of one flight, from its first thought to its last."""
    states, step = [jax.jit(Environment.reset)(env, key, scene)[0]], jax.jit(Environment.step)
    act, init = jax.jit(lambda planner, *rest: planner.act(*rest)), jax.jit(lambda planner, *rest: planner.init(*rest))
    memory = init(mower := sj.get_planner("lawnmower"), env.surveyor, states[0].survey)
    for _ in range(slots - 1):
        action, memory = act(mower, env.surveyor, states[-1].survey, memory, key)
        states.append(step(env, states[-1], action)[0])
    surveyor = jax.device_put(env.surveyor)

    def decide(planner: Any, memory: Any) -> Any:
        for state in states:
            memory = jax.block_until_ready(act(planner, surveyor, state.survey, memory, key))[1]
        return memory

    planners = {name: jax.device_put(sj.get_planner(name)) for name in _PLANNERS}
    jobs = {name: partial(decide, each, init(each, surveyor, states[0].survey)) for name, each in planners.items()}
    return {"slots": slots, "planners": harness.time_side_by_side(jobs, rounds)}


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    odu = next(iter(harness.added_methods(args).values()), None) or sj.get_method("odu-td")

    def validate(**options: Any) -> dict[str, Any]:
        planner = sj.get_planner("ppo", **options)
        return {kind: fly(args, odu, planner, scenes)["final"] for kind, scenes in _validation_scenes(args).items()}

    def run(folder: Path) -> dict[str, Any]:
        stages = {"stand-in": (folder / "stand-in", "stand_in_db"), "finished": (folder, "nmse_db")}
        return {
            stage: _curve(out, figure) | validate(weights=out / "policy.npz") for stage, (out, figure) in stages.items()
        }

    def survey(side: int, share: float) -> dict[str, Any]:
        rules = {"energy_j": share * SurveyConfig.energy_j, "horizon": round(max(share, 1) * SurveyConfig.horizon)}
        planners = {name: sj.get_planner(name) for name in _PLANNERS[: 3 if args.quick else None]}
        return {
            kind: {name: fly(args, odu, planner, scenes, **rules)["final"] for name, planner in planners.items()}
            for kind, scenes in harness.scenes(args, side=side).items()
        }

    if args.run:
        results.measure("shipped", validate)
    for folder in args.run:
        results.measure(f"run/{folder.name}", run, folder)
    for side, share in _SURVEYS[1:2] if args.quick else _SURVEYS:
        results.measure(f"survey/{side} × {side} cells, {share:.0%} of the battery", survey, side, share)
    if not args.quick:
        scene = next(iter(harness.scenes(args).values()))[0]
        results.measure("decisions", _decisions, Environment(Surveyor(odu)), scene, harness.key(args), _SLOTS_TIMED, 15)


if __name__ == "__main__":
    options = harness.parser(__doc__)
    options.add_argument("--run", action="append", type=Path, default=[])
    options.add_argument("--validation-data", action="append", type=Path, default=[])
    options.set_defaults(scenes=_SCENES)
    harness.run("policy", options, experiment)
