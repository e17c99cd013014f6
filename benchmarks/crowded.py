"""The default method against kriging on empty and crowded air: scattered readings, and whole surveys."""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

import harness
import jax
import numpy as np
from plain_kriging import krige_bands

import specarto_jax as sj
from specarto_jax.scenes import Air, AirConfig, generate_air
from specarto_jax.types import Z90

_NOISE_DB = 2.0


class Case(NamedTuple):
    air: AirConfig
    readings: int = 200
    window: int | None = None  # bands in a reading, if not all


CASES = {
    "Nothing on the air": Case(AirConfig(0)),
    "1 carrier": Case(AirConfig(1)),
    "6 carriers": Case(AirConfig(6)),
    "24 carriers": Case(AirConfig(24)),
    "60 carriers, two on every channel": Case(AirConfig(60)),
    "12 carriers, 6 bands a reading": Case(AirConfig(12), window=6),
    "12 carriers, 30 readings": Case(AirConfig(12), readings=30),
    "12 carriers, most off the map": Case(AirConfig(12, outside=1.0)),
    "12 carriers over an uneven floor": Case(AirConfig(12, floor_ripple_db=3.0)),
    "4 wide signals, 6 bands a reading": Case(AirConfig(4, width=5, own_fading_db=1.5), window=6),
    "6 carriers in streets, buildings known": Case(AirConfig(6, ground="street")),
}


def _scored(air: Air, result: sj.Result, yardstick: np.ndarray) -> dict[str, Any]:
    errors = (result.mean - air.dbm)[air.valid]
    held = []
    for emitter in result.emitters:
        candidates = air.positions[air.occupied[:, list(emitter.bands)].any(1)]
        held.append(bool((np.hypot(*(candidates - emitter.position).T) <= emitter.radius).any()))
    return {
        "ours": (errors**2).mean(),
        "kriging": ((yardstick - air.dbm)[air.valid] ** 2).mean(),
        "coverage": (np.abs(errors) <= Z90 * result.std[air.valid]).mean(),
        "emitters": len(air.positions),
        "held": held,
    }


def _read(air: Air, case: Case, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    bands, width = case.air.bands, case.window or case.air.bands
    cells = rng.choice(np.argwhere(air.valid), case.readings)
    offset = np.arange(bands) - np.clip(rng.integers(bands, size=(len(cells), 1)) - width // 2, 0, bands - width)
    values = air.dbm[tuple(cells.T)] + _NOISE_DB * rng.normal(size=offset.shape)
    return cells, np.where((offset >= 0) & (offset < width), values, np.nan)


def _flown(air: Air, rng: np.random.Generator, **options: Any) -> sj.Pilot:
    pilot = sj.Pilot(air.valid.shape, air.dbm.shape[-1], scale="db", **options)
    while (order := pilot.ask()) is not None:
        pilot.tell(air.dbm[order.cell][order.bands] + _NOISE_DB * rng.normal(size=len(order.bands)))
    return pilot


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    count, shape = (2, (32, 40)) if args.quick else (args.scenes, (100, 100))

    def drawn(config: AirConfig) -> list[tuple[Air, np.random.Generator]]:
        airs = (jax.device_get(generate_air(harness.key(args, 20, index), config, shape)) for index in range(count))
        return [(air, np.random.default_rng([args.seed, index])) for index, air in enumerate(airs)]

    def scattered(case: Case) -> list[dict[str, Any]]:
        given = [(air, _read(air, case, rng)) for air, rng in drawn(case.air)]
        return [
            _scored(air, sj.reconstruct(*read, shape, air.valid, "db"), krige_bands(*read, shape))
            for air, read in given
        ]

    def surveyed(config: AirConfig) -> list[dict[str, Any]]:
        rows = []
        for air, rng in drawn(config):
            mown = _flown(air, rng, planner="lawnmower", method="odu-td").readings  # the pattern ignores its map
            rows.append(_scored(air, _flown(air, rng).map(), krige_bands(*mown, shape)))
        return rows

    for name, case in ({"4 carriers": Case(AirConfig(4, bands=8), 100)} if args.quick else CASES).items():
        results.measure(name, scattered, case)
    if not args.quick:
        results.measure("A survey among 12 carriers, against a lawnmower", surveyed, AirConfig(12))


if __name__ == "__main__":
    harness.run("crowded", harness.parser(__doc__), experiment)
