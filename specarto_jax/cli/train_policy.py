"""``specarto train policy``."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from specarto_jax.cli.common import Json, Out, Seed, Weights, cache_compilations, finish, progress_bar
from specarto_jax.cli.train import Data, Scenes, Side

Count = Annotated[int | None, typer.Option(min=1, help="Instead of the preset's.")]
Number = Annotated[float | None, typer.Option(min=0, help="Instead of the paper's.")]


def policy(
    preset: Annotated[str, typer.Option(help="tiny, laptop or gpu.")] = "laptop",
    data: Data = None,
    environments: Count = None,
    iterations: Count = None,
    chunk: Count = None,
    learning_rate: Number = None,
    anneal: Annotated[bool, typer.Option(help="Lower the learning rate to zero over the run.")] = False,
    from_greedy: Annotated[bool, typer.Option(help="Start from the greedy planner, not the random one.")] = False,
    discount: Number = None,
    progress_weight: Number = None,
    method: Annotated[str, typer.Option(help="The frozen reconstructor.")] = "odu-td",
    weights: Weights = None,
    every: Annotated[int, typer.Option(min=1, help="Iterations between checkpoints.")] = 5,
    scenes: Scenes = 1000,
    side: Side = 100,
    coordinator: Annotated[str | None, typer.Option(help="HOST:PORT of process 0, for several hosts.")] = None,
    processes: Annotated[int, typer.Option(min=1, help="How many processes train together.")] = 1,
    process: Annotated[int, typer.Option(min=0, help="Which of them this is.")] = 0,
    seed: Seed = 0,
    out: Out = Path("runs/policy"),
    as_json: Json = False,
) -> None:
    """Train a flight policy with PPO, on all devices."""
    import jax

    if process >= processes or (processes > 1) != (coordinator is not None):
        raise ValueError("Several hosts need --coordinator HOST:PORT, --processes N above 1, and a --process below N.")
    if coordinator:
        jax.distributed.initialize(coordinator, processes, process)
    cache_compilations()

    from specarto_jax.policy import PRESETS, SurveyTask
    from specarto_jax.policy.driver import train_policy
    from specarto_jax.registry import get_method
    from specarto_jax.report.curves import draw_learning_curve
    from specarto_jax.scenes import load_bank
    from specarto_jax.survey import Environment, Reward, Surveyor

    if preset not in PRESETS:
        raise ValueError(f"There is no preset {preset!r}. Choose one of {', '.join(PRESETS)}.")
    changes: dict[str, Any] = {"environments": environments, "iterations": iterations, "chunk": chunk}
    changes |= {"learning_rate": learning_rate, "discount": discount, "anneal": anneal, "from_greedy": from_greedy}
    config = dataclasses.replace(PRESETS[preset], **{name: new for name, new in changes.items() if new is not None})  # type: ignore[arg-type]
    reward = Reward() if progress_weight is None else Reward(progress_weight=progress_weight)
    env = Environment(Surveyor(get_method(method, weights=weights)), reward)

    with progress_bar("train policy", config.iterations * config.environments) as show:

        def report(history: list[dict[str, float]]) -> None:
            for row in history[-1:]:
                line = "return {return:.0f}, NMSE {nmse_db:.1f} dB, entropy {entropy:.2f}, KL {kl:.4f}".format(**row)
                show(row["episodes"], f"{line}, {row['steps_per_second']:.0f} steps/s")
                if process == 0:
                    draw_learning_curve(history, out / "learning-curve.png")

        task = SurveyTask(env, load_bank(data or [], "train", scenes, side, seed))
        last = train_policy(config, task, out, seed, every, {"method": method, **dataclasses.asdict(reward)}, report)[
            -1
        ]
    line = f"{last['episodes']:.0f} episodes; the last ended at {last['nmse_db']:.2f} dB NMSE: {out / 'policy.npz'}"
    finish({"weights": str(out / "policy.npz"), **last}, as_json, line)
