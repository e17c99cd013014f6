"""NMSE against sensed bands and locations: the paper's Figure 3. Every method gets the same readings."""

from __future__ import annotations

import argparse

import harness
import jax
from designs import method_named

import specarto_jax as sj
from specarto_jax.scenes import Scene, scattered_readings
from specarto_jax.td import OnlineTD

METHODS = (
    *("odu-td", "offline-td", "online-td", "spc-qv", "lrtc-smooth", "bnn-sf"),
    *("odu-td (paper)", "offline-td (paper)", "online-td (paper)", "odu-td (windowed)", "kriging", "adaptive-td"),
)
WIDTHS, LOCATIONS = (2, 4, 6, 8, 10, 12, 18, 24, 30), (100, 150, 200, 250)


def for_accuracy(method: sj.Reconstructor) -> sj.Reconstructor:
    """The closed-form S step gives the iterated one's map, twenty to forty times sooner."""
    return method.replace(closed_form=True) if isinstance(method, OnlineTD) else method


@jax.jit
def error(method: sj.Reconstructor, scene: Scene, readings: sj.Measurements, stretch: float = 1.0) -> jax.Array:
    """NMSE of one reconstructor, not of an ensemble, given all readings at once."""
    reach = method.reach_for(readings.used.sum(), scene.valid.size)
    state = method.init(scene.site, readings.values.shape[1], stretch * reach)
    return sj.nmse(method.factors(method.update(state, readings)), scene.truth, scene.valid)


@jax.jit
def readings_of(key: jax.Array, scene: Scene, locations: int, width: int) -> sj.Measurements:
    """The first ``locations`` of one ordered list, whatever the width."""
    return scattered_readings(key, scene, 256, width).first(locations)


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    methods = {name: method_named(name) for name in (METHODS[:6] if args.quick else METHODS)}
    methods |= harness.added_methods(args)
    widths, counts = ((2, 30), (100, 150)) if args.quick else (WIDTHS, LOCATIONS)

    def errors(method: sj.Reconstructor, scenes: list[Scene], count: int) -> dict[int, list[jax.Array]]:
        return {
            q: [error(method, s, readings_of(harness.key(args, 1, i), s, count, q)) for i, s in enumerate(scenes)]
            for q in widths
        }

    kinds = harness.scenes(args)
    for name, method in methods.items():
        for kind, scenes in kinds.items():
            for count in counts:
                results.measure(f"{kind}/{name}/{count}", errors, for_accuracy(method), scenes, count)


if __name__ == "__main__":
    harness.run("accuracy", harness.parser(__doc__), experiment)
