"""What each part is worth: the network, stages, the whole grid, each loss term, ensemble size and the progress reward.

Every variant that needs training gets the same short run. --train-data names what they train on.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import harness
import jax
from accuracy import error, readings_of
from active import fly

import specarto_jax as sj
from specarto_jax.policy import PolicyPlanner, PPOConfig, SurveyTask
from specarto_jax.policy.driver import train_policy
from specarto_jax.scenes import flight_readings, load_bank
from specarto_jax.survey import Environment, GreedyPlanner, Reward, Surveyor
from specarto_jax.training.supervised import Schedule, fit
from specarto_jax.unfolded import WholeGridTD
from specarto_jax.unfolded.grid_training import GridConfig, whole_grid_task
from specarto_jax.unfolded.training import UnfoldingConfig, replay_flight, unfolding_task

NETWORKS: dict[str, GridConfig | UnfoldingConfig] = {
    "all parts": GridConfig(),
    "no network": GridConfig(corrects=False),
    "1 stage": GridConfig(stages=1),
    "2 stages": GridConfig(stages=2),
    "4 stages": GridConfig(stages=4),
    "no map loss": GridConfig(map_weight=0.0),
    "no field loss": GridConfig(field_weight=0.0),
    "no observation loss": GridConfig(observation_weight=0.0),
    "the windowed design": UnfoldingConfig(),
    "the windowed design, no affected-cell mask": UnfoldingConfig(only_affected=False),
}
ENSEMBLES = {
    "1 member": (1.0,),
    "2 members": (0.8, 1.2),
    "3 members": (0.8, 1.0, 1.2),
    "5 members": (0.8, 0.9, 1.0, 1.1, 1.2),
}
PROGRESS_WEIGHTS = (0.0, 0.5, 2.0)
_STEPS, _ITERATIONS = 1500, 12


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    kinds, odu = harness.scenes(args), sj.get_method("odu-td")
    side, size = (32, 8) if args.quick else (100, 1000)
    train, validation = (
        load_bank(args.train_data, "train", size, side),
        load_bank(args.train_data, "validation", 4, side),
    )
    replay = jax.jit(
        lambda method, scene, readings: sj.nmse(replay_flight(method, scene, readings), scene.truth, scene.valid)
    )
    folder = results.trainings

    def final_errors(method: sj.Reconstructor, planner: Any) -> dict[str, Any]:
        return {kind: fly(args, method, planner, scenes)["final"] for kind, scenes in kinds.items()}

    def network(name: str) -> dict[str, Any]:
        weights, steps = folder / name / "odu-td.npz", 2 if args.quick else _STEPS
        make_task = whole_grid_task if isinstance(NETWORKS[name], GridConfig) else unfolding_task
        task = make_task(NETWORKS[name], train, validation, args.seed, weights)
        fit(
            task._replace(validate=lambda params, data: {"unused_db": 0.0}),
            Schedule(steps, steps, seed=args.seed),
            weights.parent,
            {},
        )
        method, errors = WholeGridTD.load(weights), {}
        for kind, scenes in kinds.items():
            cases = [(scene, harness.key(args, 1, index)) for index, scene in enumerate(scenes)]
            errors[f"{kind}, scattered"] = [error(method, s, readings_of(key, s, 100, 6)) for s, key in cases]
            if not args.quick:
                errors[f"{kind}, flown"] = [replay(method, s, flight_readings(key, s, 162, 8)) for s, key in cases]
        return errors

    def policy(progress_weight: float) -> dict[str, Any]:
        task = SurveyTask(Environment(Surveyor(odu), Reward(progress_weight=progress_weight)), train)
        config, out = (
            PPOConfig(iterations=_ITERATIONS, learning_rate=5e-4, anneal=True),
            folder / f"progress {progress_weight}",
        )
        train_policy(config, task, out, args.seed)
        return final_errors(odu, PolicyPlanner.load(out / "policy.npz"))

    for name in ["1 stage"] if args.quick else NETWORKS:
        results.measure(f"network/{name}", network, name)
    for name in [] if args.quick else ENSEMBLES:
        results.measure(f"ensemble/{name}", final_errors, odu.replace(members=ENSEMBLES[name]), GreedyPlanner())
    for name, method in harness.added_methods(args).items():
        results.measure(f"ensemble/{name}", final_errors, method, GreedyPlanner())
    for weight in () if args.quick else PROGRESS_WEIGHTS:
        results.measure(f"progress reward/weight {weight:g}", policy, weight)


if __name__ == "__main__":
    options = harness.parser(__doc__)
    options.add_argument("--train-data", action="append", type=Path, default=[])
    harness.run("ablations", options, experiment)
