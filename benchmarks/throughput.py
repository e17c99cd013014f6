"""Environment steps a second and bytes per environment by batch size, and the memory of the GPU preset's step."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import harness
import jax
import jax.numpy as jnp
from designs import method_named

import specarto_jax as sj
from specarto_jax.policy import PRESETS, CoverageTask, PPOConfig, StandInTask, SurveyTask, Trainer
from specarto_jax.policy.config import coverage_stages
from specarto_jax.scenes.bank import stack
from specarto_jax.survey import Environment, SurveyConfig, Surveyor
from specarto_jax.survey.observation import progress_by_move


@partial(jax.jit, static_argnames="chunk")
def fly_batch(task: SurveyTask, keys: jax.Array, chunk: int) -> tuple[jax.Array, jax.Array]:
    """Whole episodes as PPO steps them, heading for the target. Returns the slots flown and the final NMSE."""
    widths = len(task.env.surveyor.config.widths)

    def step(carry: Any, clock: jax.Array) -> tuple[Any, None]:
        states, timestep = carry
        liking = jnp.repeat(jax.vmap(progress_by_move)(states.survey), widths, 1)
        return task.step(
            states, jnp.argmax(jnp.where(timestep.observation.action_mask, liking, -9), 1), clock, chunk
        ), None

    states, _ = jax.lax.scan(step, task.reset(keys, chunk), jnp.arange(task.horizon))[0]
    return states.survey.slot.sum(), states.nmse


def _bytes(compiled: Any) -> dict[str, int]:
    memory = compiled.memory_analysis()
    return {
        "working_bytes": memory.temp_size_in_bytes + memory.output_size_in_bytes,
        "argument_bytes": memory.argument_size_in_bytes,
    }


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    bank = stack([layout for found in harness.layouts(args).values() for layout in found])
    method = next(iter(harness.added_methods(args).values()), None) or sj.get_method("odu-td")
    task = SurveyTask(Environment(Surveyor(method, SurveyConfig(horizon=6) if args.quick else SurveyConfig())), bank)
    on_cpu, preset = jax.default_backend() == "cpu", PRESETS["gpu"]

    def batch(size: int) -> dict[str, Any]:
        keys = jax.random.split(harness.key(args, 9), size)
        compiled = fly_batch.lower(task, keys, 1 if on_cpu else min(size, preset.chunk)).compile()
        taken = harness.time_side_by_side({"": partial(compiled, task, keys)}, 3 if size < 100 else 1)[""]["seconds"]
        return {"steps_per_second": int(compiled(task, keys)[0]) / taken, **_bytes(compiled)}

    def side_by_side(tasks: dict[str, SurveyTask]) -> dict[str, Any]:
        keys = jax.random.split(harness.key(args, 9), 16)
        jobs = {name: partial(fly_batch, each, keys, 1 if on_cpu else len(keys)) for name, each in tasks.items()}
        return {name: int(jobs[name]()[0]) / row["seconds"] for name, row in harness.time_side_by_side(jobs, 5).items()}

    def gpu_preset(config: PPOConfig, trained: Any) -> dict[str, Any]:
        trainer = Trainer(config)
        # The bank that `specarto train policy` holds by default.
        full = trained.replace(bank=jax.tree.map(lambda x: jax.ShapeDtypeStruct((1000, *x.shape[1:]), x.dtype), bank))
        state = jax.eval_shape(trainer.init, jax.random.key(0), trained)
        compiled = jax.jit(trainer.iterate).lower(state, full).compile()
        return {"environments": config.environments, "backend": jax.default_backend(), **_bytes(compiled)}

    for size in (2,) if args.quick else (1, 16, 128) + (() if on_cpu else (preset.environments,)):
        results.measure(f"batch/{size}", batch, size)
    if args.quick:
        return
    windowed = task.replace(env=Environment(Surveyor(method_named("odu-td (windowed)"))))
    results.measure("designs", side_by_side, {"whole-grid": task, "windowed": windowed})
    stand_in, finish = coverage_stages("gpu")
    results.measure("gpu preset/the stand-in", gpu_preset, stand_in, StandInTask(bank))
    results.measure("gpu preset/the finish", gpu_preset, finish, CoverageTask(task.env, bank))
    results.measure("gpu preset/the targets design", gpu_preset, preset, task)


if __name__ == "__main__":
    harness.run("throughput", harness.parser(__doc__), experiment)
