"""Coordinate search over each untrained method's settings, on validation scenes. It records every trial."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import harness
import numpy as np
from accuracy import error, for_accuracy, readings_of

import specarto_jax as sj

# A number is a factor to try up and down while it helps; a tuple lists choices. "reach" scales the kernel radius.
SPACES: dict[str, dict[str, Any]] = {
    "online-td": {"reach": 1.15, "coupling": 3, "ridge": 2.5, "threshold": 2, "degree": (1, 2)},
    "offline-td": {"reach": 1.15, "coupling": 3, "ridge": 2.5, "threshold": 2, "alternations": (3, 5, 10, 20)},
    "spc-qv": {"space_smoothness": 4, "band_smoothness": 10, "rank": (4, 8, 16), "iterations": (60, 120, 300)},
    "lrtc-smooth": {
        "nuclear": 3,
        "space_smoothness": 3,
        "band_smoothness": 5,
        "step": 3,
        "stride": (2, 4, 6, 8, 10),
        "iterations": (100, 250),
    },
    "kriging": {"stretch": 2},
}
_TD_START = {"radius": 18.0, "coupling": 0.016, "ridge": 0.064, "threshold": 0.6}
STARTS: dict[str, dict[str, Any]] = {
    "online-td": _TD_START,
    "offline-td": _TD_START | {"alternations": 5},
    "spc-qv": {"space_smoothness": 0.01, "band_smoothness": 1e-5, "rank": 8},
    "lrtc-smooth": {"nuclear": 0.05, "space_smoothness": 0.01, "band_smoothness": 1e-3, "step": 30.0, "stride": 4},
    "kriging": {"stretch": 1.0},
}
SETTINGS = ((100, 2), (100, 6), (150, 18), (250, 8))  # locations and bands, taken in turn by the scenes
_SCENES = 12  # of each kind
_LEAST_GAIN_DB = 0.02  # a smaller one is no reason to move a setting


def _search(score: Callable[[dict[str, Any]], float], space: dict[str, Any], best: dict[str, Any]) -> None:
    """Move one setting at a time, until none gains."""
    score(best)  # the table takes the first trial for the start
    before = None
    while best != before:
        before = best
        for setting, options in space.items():
            if isinstance(options, tuple):
                trial = min((best | {setting: option} for option in options), key=score)
                best = trial if score(trial) < score(best) - _LEAST_GAIN_DB else best
                continue
            for factor in (options, 1 / options):
                while score(trial := _scaled(best, setting, factor)) < score(best) - _LEAST_GAIN_DB:
                    best = trial


def _scaled(settings: dict[str, Any], name: str, factor: float) -> dict[str, Any]:
    return settings | {name: float(f"{settings[name] * factor:.2g}")}


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    kinds = harness.scenes(args, "validation").values()
    cases = [
        (scene, readings_of(harness.key(args, 2, index), scene, *SETTINGS[index % len(SETTINGS)]))
        for scenes in kinds
        for index, scene in enumerate(scenes)
    ]

    def mean_db(method: sj.Reconstructor, reach: float = 1.0, **settings: Any) -> float:
        method = for_accuracy(method).replace(**settings)
        return float(np.mean([10 * np.log10(error(method, *case, float(reach))) for case in cases]))

    for name, space in {"online-td": {"ridge": 2.5}}.items() if args.quick else SPACES.items():
        method = sj.get_method(name).replace(**STARTS[name])

        def score(settings: dict[str, Any], name: str = name, method: sj.Reconstructor = method) -> float:
            label = ", ".join(f"{setting}={value:g}" for setting, value in settings.items())
            return results.measure(f"{name}/{label}", lambda: mean_db(method, **settings))

        _search(score, space, {setting: getattr(method, setting, 1.0) for setting in space})
        results.measure(f"{name}/as shipped", mean_db, sj.get_method(name))


if __name__ == "__main__":
    options = harness.parser(__doc__)
    options.set_defaults(scenes=_SCENES)
    harness.run("tuning", options, experiment)
