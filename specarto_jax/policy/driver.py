"""Run PPO in resumable pieces, on every device of every process."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from specarto_jax.policy.config import PPOConfig
from specarto_jax.policy.planner import DESIGNS, PolicyPlanner
from specarto_jax.policy.ppo import ENVIRONMENT_AXIS, Trainer, TrainState
from specarto_jax.policy.task import Task
from specarto_jax.training.driver import Metrics, fingerprint, restored, run_in_pieces, settings_of


def train_policy(
    config: PPOConfig,
    task: Task,
    folder: Path,
    seed: int = 0,
    every: int = 5,
    notes: dict[str, Any] | None = None,
    report: Callable[[list[Metrics]], None] = lambda history: None,
    start_from: Path | None = None,
) -> list[Metrics]:
    """Train, or go on training, in ``folder``, with a checkpoint and ``policy.npz`` after ``every`` iterations.

    Several processes must all see the same ``folder``. ``start_from`` is that of a run whose networks to go on with.
    """
    mesh = Mesh(np.array(jax.devices()), (ENVIRONMENT_AXIS,)) if jax.device_count() > 1 else None
    trainer = Trainer(config, mesh)
    described = {**dataclasses.asdict(config), "seed": seed, "every": every, "task": fingerprint(task), **(notes or {})}
    described |= settings_of(task, "task.")
    del described["chunk"]  # it changes the memory that a run needs, not what the run is
    state = jax.jit(trainer.init)(jax.random.key(seed), task)
    if start_from is not None:
        multihost_utils.sync_global_devices("the first process has written its checkpoint")
        state = state._replace(params=restored(start_from, state).params)
        described["start"] = fingerprint(state.params)
    everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    run = jax.jit(trainer.run, static_argnums=2, out_shardings=everywhere)

    def placed(tree: Any) -> Any:
        if everywhere is None:
            return tree
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(np.shape(x), everywhere, np.asarray(x).__getitem__), tree
        )

    task = placed(task)

    def piece(state: TrainState, index: int) -> tuple[TrainState, dict[str, Any]]:
        started, iterations = time.perf_counter(), min(every, config.iterations - index * every)
        state, metrics = jax.device_get(run(placed(state), task, iterations))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state.params)):
            raise FloatingPointError(f"The weights are not finite after piece {index}. The last checkpoint is intact.")
        speed = metrics.pop("steps").sum() / (time.perf_counter() - started)
        means = {name: values.mean() for name, values in metrics.items()}
        return state, {"episodes": state.iteration * config.environments, **means, "steps_per_second": speed}

    def keep(state: TrainState, history: list[Metrics]) -> None:
        DESIGNS[getattr(task, "design", PolicyPlanner.design)](state.params["actor"]).save(
            folder / "policy.npz", training=described, last=history[-1]
        )

    return run_in_pieces(piece, state, -(-config.iterations // every), folder, described, keep, report)
