"""The default system against what practitioners use: reliability of its error bars, and battery against a lawnmower."""

from __future__ import annotations

import argparse
from typing import Any

import harness
import jax
import numpy as np
from accuracy import readings_of
from rivals import kriged_field_error
from scipy.ndimage import distance_transform_edt
from scipy.special import ndtri

import specarto_jax as sj
from specarto_jax.scenes import Scene, scattered_readings, with_spectra
from specarto_jax.survey import Environment, SurveyConfig, Surveyor, run_episode

LEVELS = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99)
SHARES = (0.35, 0.5, 0.7, 1.0)


def _mapped(scene: Scene, readings: sj.Measurements, **options: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Errors, standard errors, and the cells read."""
    cells, values, sensed = jax.device_get(readings[:3])
    result = sj.reconstruct(cells, np.where(sensed, values, np.nan), scene.valid.shape, **options)
    return result.mean - np.asarray(scene.truth.dense()), result.std, cells[sensed.any(1)].astype(int)


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    methods = {
        name: sj.get_method(name) for name in (("kriging",) if args.quick else ("adaptive-td", "odu-td", "kriging"))
    }
    methods |= harness.added_methods(args)

    def reliability(method: sj.Reconstructor, scenes: list[Scene], count: int) -> dict[str, Any]:
        ratios: dict[str, list[np.ndarray]] = {"all": [], "near": [], "far": [], "unsensed": []}
        for index, scene in enumerate(scenes):
            readings, valid = scattered_readings(harness.key(args, 10, index), scene, count, 6), np.asarray(scene.valid)
            hidden = np.arange(30) == index * 7 % 30
            error, std, cells = _mapped(
                scene, readings._replace(sensed=readings.sensed & ~hidden), method=method, valid=valid
            )
            empty = np.ones_like(valid)
            empty[tuple(cells.T)] = False
            ratio, gap = np.abs(error) / std, distance_transform_edt(empty)
            near, far = np.quantile(gap[valid], (0.2, 0.8))
            for name, where in (("all", valid), ("near", valid & (gap <= near)), ("far", valid & (gap >= far))):
                ratios[name].append(ratio[where][:, ~hidden].ravel())
            ratios["unsensed"].append(ratio[valid][:, hidden].ravel())
        return {
            name: {level: np.mean([(r <= ndtri(0.5 + level / 2)).mean() for r in found]) for level in LEVELS}
            for name, found in ratios.items()
        }

    def knowledge(layouts: list[Any], known: str) -> list[float]:
        errors = []
        for index, layout in enumerate(layouts):
            scene = with_spectra(harness.key(args, index), layout)
            site = {} if known == "nothing" else {"valid": layout.valid}
            site |= {"heights": layout.heights, "altitude": 1.0} if known == "heights" else {}
            error = _mapped(scene, readings_of(harness.key(args, 1, index), scene, 100, 6), **site)[0]
            errors.append((error[layout.valid] ** 2).sum() / (scene.truth.dense()[layout.valid] ** 2).sum())
        return errors

    def battery(scenes: list[Scene], share: float) -> list[jax.Array]:
        rules, route = SurveyConfig(energy_j=share * SurveyConfig.energy_j), sj.get_planner("route")
        env = Environment(Surveyor(sj.get_method("adaptive-td"), rules))
        return [run_episode(env, route, harness.key(args, 3, i), scene)[0].nmse for i, scene in enumerate(scenes)]

    kinds = harness.scenes(args)
    every_scene = [scene for scenes in kinds.values() for scene in scenes]
    for name, method in methods.items():
        for count in (10, 100, 1000) if name == "adaptive-td" else (100,):
            results.measure(f"reliability/{name}/{count}", reliability, method, every_scene, count)
    if args.quick:
        return
    for kind, layouts in harness.layouts(args).items():
        for known in ("nothing", "buildings", "heights") if "aerial" in kind else ("nothing", "buildings"):
            results.measure(f"knowledge/{kind}/{known}", knowledge, layouts, known)
    for share in SHARES:
        for kind, scenes in kinds.items():
            results.measure(f"battery/{kind}/{share}", battery, scenes, share)
    for kind, scenes in kinds.items():
        results.measure(f"lawnmower/{kind}", lawnmower_then_kriging, args, scenes)


def lawnmower_then_kriging(args: argparse.Namespace, scenes: list[Scene]) -> list[jax.Array]:
    """What a careful practitioner gets: even passes on a full battery, then one kriged field times one spectrum."""
    env = Environment(Surveyor(sj.get_method("odu-td")))  # the pattern ignores its map

    flights = (
        run_episode(env, sj.get_planner("lawnmower"), harness.key(args, 3, i), scene)[0]
        for i, scene in enumerate(scenes)
    )
    return [kriged_field_error(flight.scene, flight.survey.measurements) for flight in flights]


if __name__ == "__main__":
    harness.run("beyond", harness.parser(__doc__), experiment)
