"""``specarto train policy``."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from specarto_jax.cli.common import Json, Out, Paper, ProgressBar, Seed, Weights, finish
from specarto_jax.cli.designs import Design
from specarto_jax.cli.train import Data, Scenes, Side, given

Count = Annotated[int | None, typer.Option(min=1, help="Instead of the preset's.")]
Number = Annotated[float | None, typer.Option(min=0, help="Instead of the design's.")]
_DESIGNS = ("coverage", "targets", "paper")
_STAND_IN, _STAND_IN_PIECE = "stand-in", 8  # its folder; how many of its iterations take as long as a real one
_CURVE = "learning-curve.png"
History = list[dict[str, float]]


@contextmanager
def _watched(title: str, config: Any, folder: Path, process: int) -> Iterator[Callable[[History], None]]:
    """A progress bar, and what reports to it and draws the learning curve."""
    from specarto_jax.report.curves import draw_learning_curve

    with ProgressBar(title, config.iterations * config.environments) as show:

        def report(history: History) -> None:
            for row in history[-1:]:
                error = "NMSE {nmse_db:.1f} dB" if "nmse_db" in row else "error {stand_in_db:.2f} dB"
                line = "return {return:.0f}, " + error + ", entropy {entropy:.2f}, KL {kl:.4f}"
                show(row["episodes"], f"{line.format(**row)}, {row['steps_per_second']:.0f} steps/s")
                if process == 0:
                    draw_learning_curve(history, folder / _CURVE)

        yield report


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
    design: Annotated[str | None, typer.Option(help="coverage (the default), targets or paper.")] = None,
    paper: Paper = False,
    stand_in_iterations: Count = None,
) -> None:
    """Train a flight policy with PPO, on all devices."""
    import jax

    if process >= processes or (processes > 1) != (coordinator is not None):
        raise ValueError("Several hosts need --coordinator HOST:PORT, --processes N above 1, and a --process below N.")
    if coordinator:
        jax.distributed.initialize(coordinator, processes, process)

    from specarto_jax.policy import PRESETS, CoverageTask, StandInTask, SurveyTask
    from specarto_jax.policy.config import coverage_stages
    from specarto_jax.policy.driver import train_policy
    from specarto_jax.registry import get_method
    from specarto_jax.scenes import load_bank
    from specarto_jax.storage.files import ASSETS
    from specarto_jax.survey import Environment, Reward, SurveyConfig, Surveyor
    from specarto_jax.training.driver import check_run_folder
    from specarto_jax.unfolded import UnfoldedTD

    if preset not in PRESETS:
        raise ValueError(f"There is no preset {preset!r}. Choose one of {', '.join(PRESETS)}.")
    about_targets = from_greedy or progress_weight is not None
    design = design or ("targets" if about_targets and not paper else None)
    chosen = Design.chosen(_DESIGNS, design, paper, out, "targets")
    design = chosen.name
    if (from_greedy and design != "targets") or (about_targets and design == "coverage"):
        raise ValueError(f"The {design} design takes no {'--from-greedy' if from_greedy else '--progress-weight'}.")
    if stand_in_iterations and design != "coverage":
        raise ValueError(f"The {design} design has no stand-in, so it takes no --stand-in-iterations.")

    for folder in (out, out / _STAND_IN):
        check_run_folder(folder, "policy.npz", _CURVE)

    if chosen.early_settings is not None:  # it goes on with the ODU-TD and the batch that were the defaults then
        weights = weights or (ASSETS / UnfoldedTD.shipped if method == "odu-td" else None)
        environments = environments or chosen.early_settings.get("environments")
    first, config = coverage_stages(preset) if design == "coverage" else (None, PRESETS[preset])
    changes = given(environments=environments, iterations=iterations, chunk=chunk, learning_rate=learning_rate)
    changes |= given(discount=discount, anneal=anneal or None, from_greedy=from_greedy or None)
    config, reward = dataclasses.replace(config, **changes), Reward(**given(progress_weight=progress_weight))
    rules = SurveyConfig(paper=design == "paper")
    env = Environment(Surveyor(get_method(method, weights=weights, paper=rules.paper), rules), reward)
    bank, notes = load_bank(data or [], "train", scenes, side, seed), {**chosen.notes, "method": method}

    if first is not None:
        first = dataclasses.replace(first, **given(iterations=stand_in_iterations, discount=discount))
        with _watched("stand-in", first, out / _STAND_IN, process) as report:
            train_policy(first, StandInTask(bank), out / _STAND_IN, seed, _STAND_IN_PIECE * every, {}, report)
    with _watched("train policy", config, out, process) as report:
        task, start = (SurveyTask(env, bank), None) if first is None else (CoverageTask(env, bank), out / _STAND_IN)
        last = train_policy(config, task, out, seed, every, notes | dataclasses.asdict(reward), report, start)[-1]
    if coordinator:
        jax.distributed.shutdown()  # it waits for the others, which would abort if the first ended before them
    line = f"{last['episodes']:.0f} episodes; the last ended at {last['nmse_db']:.2f} dB NMSE: {out / 'policy.npz'}"
    finish({"weights": str(out / "policy.npz"), **last}, as_json, line)
