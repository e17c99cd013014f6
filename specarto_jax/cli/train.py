"""``specarto train``: each subcommand checkpoints as it goes, and resumes when it is run again."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from specarto_jax import paper as papers
from specarto_jax.cli.common import Json, Out, Paper, ProgressBar, Seed, finish
from specarto_jax.cli.designs import Design

app = typer.Typer(help="Train a method or a flight policy. Run the same command again to resume.", no_args_is_help=True)

Data = Annotated[
    list[Path] | None,
    typer.Option(help="A RadioMapSeer or ARM-Omni folder, or a tile file; repeatable. Default: the built-in tiles."),
]
Scenes = Annotated[int, typer.Option(min=4, help="Crops and generated scenes to hold in memory.")]
Side = Annotated[int, typer.Option(min=16, help="Cells on a side of each scene.")]
Steps = Annotated[int, typer.Option(min=1, help="Gradient steps.")]
Every = Annotated[int, typer.Option(min=1, help="Steps between validations and checkpoints.")]
Rate = Annotated[float, typer.Option(help="Peak learning rate.")]
_BNN_RATE = 1.5e-3
_VALIDATION_SCENES = 30
_ADAPTIVE_DECAY = 0.03  # its network has many weights for the few cities that it sees
_WHOLE_GRID_SCHEDULE: dict[str, Any] = {"learning_rate": 3e-3, "weight_decay": 0.01}  # for Muon's steps
_PAPERS_SCHEDULE: dict[str, Any] = {"learning_rate": papers.LEARNING_RATE, "steady": True}


def _train(
    name: str,
    make_task: Callable[..., Any],
    config: Any,
    schedule: Any,
    bank: tuple[list[Path] | None, int, int],
    out: Path,
    as_json: bool,
    **notes: Any,
) -> None:
    from specarto_jax.scenes import load_bank
    from specarto_jax.training.driver import check_run_folder, fingerprint
    from specarto_jax.training.supervised import fit

    sources, scenes, side = bank[0] or [], bank[1], bank[2]
    weights = out / f"{name}.npz"
    check_run_folder(out, weights.name)
    with ProgressBar(f"train {name}", schedule.steps) as show:
        train = load_bank(sources, "train", scenes, side, schedule.seed)
        validation = load_bank(sources, "validation", min(scenes, _VALIDATION_SCENES), side)

        def report(history: list[dict[str, float]]) -> None:
            for row in history[-1:]:
                show(row["step"], f"loss {row['loss']:.2f}, validation {row['validation_db']:.2f} dB")

        task = make_task(config, train, validation, schedule.seed, weights)
        described = {"method": name, "data": fingerprint(train), **notes}
        history = fit(task, schedule, out, described, report)
    best = min(history, key=lambda row: row["validation_db"])
    summary = {"weights": str(weights), "seconds": sum(row["seconds"] for row in history), "best": best}
    finish(
        summary, as_json, f"Best validation error {best['validation_db']:.2f} dB, at step {best['step']:.0f}: {weights}"
    )


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


@app.command()
def odu(
    data: Data = None,
    steps: Steps = 20_000,
    every: Every = 500,
    learning_rate: Annotated[float | None, typer.Option(help="Peak learning rate; instead of the design's.")] = None,
    stages: Annotated[int, typer.Option(min=1)] = 3,
    channels: Annotated[int | None, typer.Option(min=1, help="Instead of the design's.")] = None,
    patch: Annotated[int | None, typer.Option(min=1, help="Cells folded into one pixel, a side; 4.")] = None,
    batch: Annotated[int | None, typer.Option(min=1, max=64, help="Instead of the design's.")] = None,
    scenes: Scenes = 3000,
    side: Side = 100,
    seed: Seed = 0,
    out: Out = Path("runs/odu"),
    as_json: Json = False,
    design: Annotated[str | None, typer.Option(help="whole-grid (the default), windowed or paper.")] = None,
    paper: Paper = False,
) -> None:
    """Train ODU-TD."""
    from specarto_jax.training.supervised import Schedule
    from specarto_jax.unfolded.grid_training import GridConfig, whole_grid_task
    from specarto_jax.unfolded.paper_training import PaperConfig, paper_task
    from specarto_jax.unfolded.training import UnfoldingConfig, unfolding_task

    designs: dict[str, tuple[Any, Any]] = {
        "whole-grid": (whole_grid_task, GridConfig),
        "windowed": (unfolding_task, UnfoldingConfig),
        "paper": (paper_task, PaperConfig),
    }
    chosen = Design.chosen(tuple(designs), design, paper, out, "windowed")
    schedule = Schedule(steps, every, seed=seed)
    if chosen.name == "whole-grid":
        schedule = dataclasses.replace(schedule, **_WHOLE_GRID_SCHEDULE)
    if chosen.name == "paper":
        if patch not in (None, 1):
            raise ValueError("The paper's network works on single cells, so --paper takes no --patch.")
        schedule, patch = dataclasses.replace(schedule, **_PAPERS_SCHEDULE), None
    schedule = dataclasses.replace(schedule, **given(learning_rate=learning_rate))
    task, settings = designs[chosen.name]
    config = settings(stages=stages, **given(channels=channels, patch=patch, batch=batch))
    _train("odu-td", task, config, schedule, (data, scenes, side), out, as_json, **chosen.notes)


@app.command()
def adaptive(
    data: Data = None,
    steps: Steps = 36_000,
    every: Every = 1000,
    learning_rate: Rate = 1e-3,
    batch: Annotated[int, typer.Option(min=1)] = 4,
    scenes: Scenes = 6000,
    side: Side = 100,
    seed: Seed = 0,
    out: Out = Path("runs/adaptive"),
    as_json: Json = False,
    start_from: Annotated[Path | None, typer.Option(help="Weights to go on from, instead of random ones.")] = None,
    second_pass: Annotated[
        bool, typer.Option("--second-pass", help="Train that, on the first pass of --start-from or the shipped one.")
    ] = False,
) -> None:
    """Train the default method's network. Validation gives a pass's gain over what comes before it."""
    from specarto_jax.adaptive.kernel_training import KernelConfig, kernel_task
    from specarto_jax.adaptive.training import AdaptiveConfig, adaptive_task
    from specarto_jax.training.supervised import Schedule

    schedule = Schedule(steps, every, learning_rate, weight_decay=_ADAPTIVE_DECAY, seed=seed)
    task, settings = (kernel_task, KernelConfig) if second_pass else (adaptive_task, AdaptiveConfig)
    config = settings(batch=batch, start_from=str(start_from) if start_from else None)
    _train("adaptive-td", task, config, schedule, (data, scenes, side), out, as_json)


@app.command()
def bnn(
    data: Data = None,
    steps: Steps = 20_500,
    every: Every = 500,
    learning_rate: Annotated[float | None, typer.Option(help="Peak learning rate; 0.0015, or the paper's.")] = None,
    batch: Annotated[int | None, typer.Option(min=1, help="4, or the paper's 2.")] = None,
    scenes: Scenes = 3000,
    side: Side = 100,
    seed: Seed = 0,
    out: Out = Path("runs/bnn"),
    as_json: Json = False,
    paper: Annotated[
        bool, typer.Option("--paper", help="With the one supervised schedule that the paper gives.")
    ] = False,
) -> None:
    """Train the BNN-SF baseline."""
    from specarto_jax.baselines.bnn_training import BayesianConfig, bayesian_task
    from specarto_jax.training.supervised import Schedule

    schedule = Schedule(steps, every, seed=seed, **(_PAPERS_SCHEDULE if paper else {"learning_rate": _BNN_RATE}))
    schedule = dataclasses.replace(schedule, **given(learning_rate=learning_rate))
    config = BayesianConfig(**given(batch=batch or (papers.BATCH if paper else None)))
    _train("bnn-sf", bayesian_task, config, schedule, (data, scenes, side), out, as_json)
