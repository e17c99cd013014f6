"""Speed beside PyKrige, its growth with the input, and the hot steps beside the machine's limits."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
from accuracy import readings_of
from designs import method_named
from pykrige.ok import OrdinaryKriging
from timing import REST_S

import specarto_jax as sj
from specarto_jax.adaptive import AdaptiveTD
from specarto_jax.adaptive.separation import separate
from specarto_jax.numerics.layers import convolve
from specarto_jax.scenes import AirConfig, generate_air, scattered_readings

_ROUNDS = 15  # many, since a turn on shared cores varies widely


def pykrige(cells: np.ndarray, values: np.ndarray, side: int) -> None:
    """Map and variance of each band that has five readings."""
    axis = np.arange(side, dtype=float)
    for band in values.T:
        if (seen := np.isfinite(band)).sum() >= 5:
            OrdinaryKriging(*cells[seen].T[::-1], band[seen], "exponential").execute("grid", axis, axis)


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    scene = next(iter(harness.scenes(args).values()))[0]
    truth, valid, side = np.asarray(scene.truth.dense()), np.asarray(scene.valid), len(scene.valid)
    method = next(iter(harness.added_methods(args).values()), "kriging" if args.quick else None)

    def table(count: int) -> tuple[np.ndarray, np.ndarray]:
        cells, values, sensed = jax.device_get(scattered_readings(harness.key(args, 11), scene, count, 6)[:3])
        # A little apart, since two readings at one place make PyKrige's system singular.
        return cells + np.random.default_rng(0).uniform(0, 0.2, cells.shape), np.where(sensed, values, np.nan)

    def mapping(cells: np.ndarray, values: np.ndarray, grid: int = side) -> Any:
        return lambda: sj.reconstruct(cells * grid / side, values, (grid, grid), method=method).std

    def survey(**options: Any) -> int:
        pilot, rng = sj.Pilot(valid.shape, valid=valid, **options), np.random.default_rng(0)
        while (order := pilot.ask()) is not None:
            heard = truth[order.cell][order.bands] + 0.014 * rng.normal(size=len(order.bands))
            pilot.tell(np.where(valid[order.cell], heard, np.nan))
        pilot.map()
        return pilot.slots

    def compare(name: str, first: Any, second: Any, per: Callable[[], int] = lambda: 1, rest_s: float = 0) -> None:
        """``first``'s time over ``second``'s, which is for as many units of work as ``per`` counts."""
        jobs, rounds = {"first": first, "second": second}, 1 if args.quick else _ROUNDS
        results.measure(f"ratio/{name}", lambda: harness.time_side_by_side(jobs, rounds, rest_s) | {"per": per()})

    def rate(function: Any, *arguments: Any) -> dict[str, float]:
        compiled = jax.jit(function).lower(*arguments).compile()
        times = harness.time_side_by_side({"": partial(compiled, *arguments)}, 20)[""]
        return times | {"flops": compiled.cost_analysis().get("flops", 0)}

    usual = table(200)
    compare("PyKrige per band over the default map", partial(pykrige, *usual, side), mapping(*usual))
    if args.quick:
        return
    compare("The same with a rest between turns", partial(pykrige, *usual, side), mapping(*usual), rest_s=REST_S)
    air = np.asarray(generate_air(harness.key(args, 12), AirConfig(24), (side, side)).dbm)
    sweeps = usual[0], air[tuple(usual[0].astype(int).T)] + 2 * np.random.default_rng(0).normal(size=usual[1].shape)
    compare(
        "PyKrige over the default, for 200 full sweeps of 24 carriers",
        partial(pykrige, *sweeps, side),
        lambda: sj.reconstruct(*sweeps, (side, side), scale="db", method=method).std,
    )
    one_band = usual[0][:160], truth[tuple(usual[0][:160].astype(int).T)].sum(1, keepdims=True)
    refit, flight = partial(pykrige, *one_band, side), partial(survey, method=method)
    compare("PyKrige on one band over one default slot", refit, flight, per=flight)
    greedy = partial(survey, planner="greedy")
    odu, online, closed = (
        partial(greedy, method=method_named(name)) for name in ("odu-td", "online-td", "online-td (closed form)")
    )
    compare("A survey with online-td over one with odu-td", online, odu)
    compare("The same with online-td's closed-form step", closed, odu)
    compare("Ten times the readings", mapping(*table(2000)), mapping(*usual))
    compare("Ten times the cells", mapping(*usual, 316), mapping(*usual))

    default = AdaptiveTD.load()
    readings = jax.tree.map(lambda leaf: leaf[:208], readings_of(harness.key(args, 11), scene, 200, 6))
    found = jax.jit(separate, static_argnums=(1, 2))(readings, side, False)
    evidence, ones = jax.jit(AdaptiveTD.evidence)(default, scene.site, found, readings, 0), jnp.ones((1000, 1000))
    results.measure("limit/Matrix product, 1000³", rate, jnp.matmul, ones, ones)
    results.measure(
        "limit/3 × 3 convolution, 50 × 50 × 24", rate, convolve, jnp.ones((50, 50, 24)), jnp.ones((3, 3, 24, 24))
    )
    results.measure("limit/Cholesky, 208²", rate, jnp.linalg.cholesky, jnp.eye(208))
    results.measure("limit/Kernel: 2,500 × 208 of exp(√x)", rate, lambda x: jnp.exp(jnp.sqrt(x)), jnp.ones((2500, 208)))
    results.measure("step/Separate the emitters", rate, lambda r: separate(r, side, False), readings)
    results.measure(
        "step/Fit the experts", rate, lambda site, s, r: default.evidence(site, s, r, 0), scene.site, found, readings
    )
    results.measure("step/Network", rate, AdaptiveTD.refine, default, evidence.grids)


if __name__ == "__main__":
    harness.run("speed", harness.parser(__doc__), experiment)
