"""Time per call of Θ, Φ and S and cumulative solver time (the paper's Table II), and cost against grid side."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import harness
import jax
import jax.numpy as jnp
from designs import method_named

import specarto_jax as sj
from specarto_jax.scenes import Scene, generate_scene, scattered_readings
from specarto_jax.survey import Environment, GreedyPlanner, SurveyConfig, Surveyor, run_episode
from specarto_jax.td import loop
from specarto_jax.td.local_fit import Tally
from specarto_jax.types import sample
from specarto_jax.unfolded import UnfoldedTD, WholeGridTD
from specarto_jax.unfolded.grid_steps import Scale, spectrum_step, theta_step
from specarto_jax.unfolded.whole_grid import Draft

METHODS = ("odu-td", "online-td", "online-td (closed form)", "odu-td (windowed)", "odu-td (paper)", "offline-td")
_BY_SIDE = ("odu-td", "odu-td (paper)", "online-td", "online-td (closed form)")
# After an SVD, BLAS's threads spin for over a tenth of a second, and take a core from whichever method comes next.
REST_S = 0.3
_ONLINE_TURNS, _OTHER_TURNS = 31, 7  # a turn of a tenth of a second varies by half on a shared machine
init = jax.jit(lambda method, site: method.init(site, 30))
update = jax.jit(lambda method, state, readings: method.update(state, readings))


def _whole_grid_jobs(method: WholeGridTD, state: Any, readings: sj.Measurements) -> dict[str, Any]:
    """The first stage has no network, so S is the second's."""
    settings, nodes, tally = method.settings(state.reach)[0], method.nodes(state), Tally.of(readings, state.spectra)
    levels, spots = sample(state.fields, readings.cells), nodes.spots(readings.cells)
    theta = jax.jit(partial(theta_step, nodes=nodes, settings=settings, degree=method.degree))
    phi = jax.jit(partial(spectrum_step, settings=settings))
    field = jax.jit(partial(method.field_step, 1))
    fit = theta(readings.cells, tally, levels)
    return {
        "theta": partial(theta, readings.cells, tally, levels),
        "phi": partial(phi, readings, tally, levels, state.spectra),
        "s": partial(field, state, Draft.flat(state.ground, method.emitters), fit, Scale.of(tally), spots),
    }


def _step_jobs(method: Any, state: Any, readings: sj.Measurements) -> dict[str, Any]:
    """One call of each step, as the method's first alternation makes it."""
    if isinstance(method, WholeGridTD):
        return _whole_grid_jobs(method, state, readings)
    state, region = jax.jit(partial(loop.begin_update, only_affected=method.only_affected))(state, readings)
    region = region._replace(window=loop.window_around_fresh(readings, region.affected.shape, method.window))
    if isinstance(method, UnfoldedTD):
        weights = jax.tree.map(lambda leaf: leaf[0], method.params)
        stage, prox, stride = method.stage(weights), partial(method.refine, weights), method.stride
    else:
        stage, prox, stride = loop.Stage(1.0, method.coupling, method.ridge), method.shrink, 1
    theta = jax.jit(lambda state, readings: loop.theta_step(state, readings, region, stage))
    phi = jax.jit(lambda state, readings: loop.phi_step(state, readings, stage, stride))
    field = jax.jit(lambda state, readings, evidence: loop.field_step(state, readings, region, evidence, prox))
    fitted, evidence = theta(state, readings)
    return {
        "theta": lambda: theta(state, readings),
        "phi": lambda: phi(fitted, readings),
        "s": lambda: field(fitted, readings, evidence),
    }


def _warm(method: sj.Reconstructor, scene: Scene, readings: sj.Measurements) -> tuple[Any, sj.Measurements]:
    """The state before the last reading, and the readings with that one new."""
    count = len(readings.cells)
    return update(method, method.init(scene.site, 30), readings.first(count - 1)), readings.first(count, count - 1)


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    scene, rounds = next(iter(harness.scenes(args).values()))[0], 2 if args.quick else 15
    readings = scattered_readings(harness.key(args, 4), scene, 8 if args.quick else 100, 6)
    methods = {name: method_named(name) for name in METHODS[: 3 if args.quick else None]}
    added = harness.added_methods(args)

    def sequences(rivals: dict[str, sj.Reconstructor], turns: int) -> dict[str, Any]:
        batches = jax.block_until_ready([readings.first(n + 1, n) for n in range(len(readings.cells))])

        def one_by_one(method: sj.Reconstructor) -> Any:
            state = init(method, scene.site)
            for batch in batches:
                state = jax.block_until_ready(update(method, state, batch))
            return state

        jobs = {name: partial(one_by_one, jax.device_put(each.for_flight(0, 1.0))) for name, each in rivals.items()}
        return {
            "readings": len(batches),
            "methods": harness.time_side_by_side(jobs, rounds if args.quick else turns, REST_S),
        }

    def steps(method: sj.Reconstructor) -> dict[str, Any]:
        return harness.time_side_by_side(_step_jobs(method.for_flight(0, 1.0), *_warm(method, scene, readings)), rounds)

    def by_side(side: int) -> dict[str, Any]:
        """The S step over the whole grid, and a whole update."""
        large = generate_scene(harness.key(args, 5), (side, side))
        spread, jobs = scattered_readings(harness.key(args, 6), large, 100, 6), {}
        for name in _BY_SIDE:
            method = methods[name].replace(radius=methods[name].radius * side / 100)
            state, new = _warm(method, large, spread)
            jobs[name] = _step_jobs(method, state, new)["s"]
        return harness.time_side_by_side(jobs, 7)

    def survey() -> dict[str, Any]:
        env = Environment(Surveyor(methods["odu-td"], SurveyConfig(horizon=6) if args.quick else SurveyConfig()))
        matrix, svd = jax.random.normal(harness.key(args, 7), (100, 100)), jax.jit(jnp.linalg.svd)
        jobs = {
            "episode": partial(run_episode, env, GreedyPlanner(), harness.key(args, 8), scene),
            "100 SVDs": lambda: [jax.block_until_ready(svd(matrix)) for _ in range(100)],
        }
        return harness.time_side_by_side(jobs, min(rounds, 5))

    online = {name: method for name, method in methods.items() if name != "offline-td"}
    results.measure("sequence/built in", sequences, online, _ONLINE_TURNS)
    for name, method in (methods | added).items():
        if name not in online:
            results.measure(f"sequence/{name}", sequences, {name: method, "odu-td": online["odu-td"]}, _OTHER_TURNS)
    for name, method in methods.items():
        results.measure(f"steps/{name}", steps, method)
    for side in () if args.quick else (50, 100, 200, 400):
        results.measure(f"side/{side}", by_side, side)
    results.measure("survey", survey)


if __name__ == "__main__":
    harness.run("timing", harness.parser(__doc__), experiment)
