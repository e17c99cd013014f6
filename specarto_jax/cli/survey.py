"""``specarto survey``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from specarto_jax.cli.common import Json, Method, Out, Paper, ProgressBar, Seed, Weights, finish
from specarto_jax.cli.compiling import compile_once
from specarto_jax.paper import BATTERY_J
from specarto_jax.storage.files import destinations
from specarto_jax.storage.outputs import OutputFolder


def survey(
    scene: Annotated[
        Path | None, typer.Option(help="A RadioMapSeer PNG or a tile file. Default: a built-in tile.")
    ] = None,
    index: Annotated[int, typer.Option(min=0, help="Which field of a tile file or data set folder.")] = 0,
    method: Method = None,
    planner: Annotated[str | None, typer.Option(help="route (the default), ppo, greedy, lawnmower or random.")] = None,
    weights: Weights = None,
    policy: Annotated[Path | None, typer.Option(help="Your own trained policy; implies --planner ppo.")] = None,
    energy: Annotated[float, typer.Option(help="The battery, in joules.")] = BATTERY_J,
    return_home: Annotated[bool, typer.Option(help="Keep the energy to get back.")] = False,
    animate: Annotated[bool, typer.Option(help="Also write survey.gif.")] = False,
    seed: Seed = 0,
    out: Out = Path("out"),
    as_json: Json = False,
    carriers: Annotated[
        int | None, typer.Option(min=0, max=120, help="Fly open ground in dBm, with this many carriers in 30 bands.")
    ] = None,
    paper: Paper = False,
) -> None:
    """Fly a simulated survey, and draw it in survey.png."""
    if carriers is not None and (scene or index):
        raise ValueError("--carriers makes a scene of its own, so it takes no --scene or --index.")
    folder = OutputFolder(out, "survey", filter(None, (scene, weights, policy)))
    folder.check(["survey.png", "survey.gif"] if animate else ["survey.png"])
    with ProgressBar("survey", 1) as show:
        show(0, "starting", logged=False)
        compile_once(show.compiling)
        from specarto_jax.registry import default_names, get_method, get_planner
        from specarto_jax.report.survey_picture import animate_survey, draw_survey
        from specarto_jax.simulation import crowded_scene, load_scene, simulate

        defaults = default_names(paper)
        method, planner = method or defaults[0], planner or ("ppo" if policy else defaults[1])
        system = get_method(method, weights=weights, paper=paper), get_planner(planner, weights=policy, paper=paper)
        world = load_scene(scene, index, seed) if carriers is None else crowded_scene(carriers, seed)
        flight = simulate(world, *system, seed=seed, report=show, energy_j=energy, return_home=return_home, paper=paper)
        title = f"{method} with the {planner} planner" + ", as the paper writes them" * paper
        with folder.writing() as scratch:
            draw_survey(flight, title).savefig(scratch / "survey.png")
            if animate:
                animate_survey(flight, title, scratch / "survey.gif")
            files = destinations(scratch)
    summary = {"method": method, "planner": planner, "seed": seed, **flight.summary(), "files": files}
    line = "RMS error {rmse_db:.2f} dB" if flight.decibels else "NMSE {nmse_db:.2f} dB"
    line += " after {slots} slots and {energy_j:,.0f} J; {coverage:.0%} inside the 90% interval"
    found = "" if carriers is None else f"{len(flight.result.emitters)} emitters found, of {carriers} on the air"
    finish(summary, as_json, line.format(**summary), found, f"Wrote {', '.join(files)}")
