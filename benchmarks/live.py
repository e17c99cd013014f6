"""A live flight against the built-in vehicle, and one ten times as long: the time of each decision, and peak memory."""

from __future__ import annotations

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import harness
import numpy as np
from processes import apart, peak_bytes

from specarto_jax.live import Band, Battery, Flight
from specarto_jax.live.navigator import Navigator
from specarto_jax.live.simulated import field_day
from specarto_jax.live.simulated.copter import SimulatedCopter
from specarto_jax.live.simulated.dongle import NOISE_DBFS
from specarto_jax.live.site import FlightSite
from specarto_jax.logs.bands import even_bands
from specarto_jax.missions.geography import SiteFiles
from specarto_jax.pilot import onboard
from specarto_jax.report.map_files import write_map
from specarto_jax.storage.outputs import OutputFolder

_METRES, _SPEED_UP = 1200, 20
_FLOOR_DB, _NOISE_DB = NOISE_DBFS - 7, 1.0


class _Stopwatch:
    """Times calls, during which the vehicle runs in real time.

    Sped up, it and its messages would take a share of the interpreter that they never do in flight.
    """

    def __init__(self, copter: SimulatedCopter) -> None:
        self._copter, self._running = copter, []
        self.seconds: dict[str, list[float]] = defaultdict(list)

    def watch(self, owner: Any, name: str) -> None:
        function = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            self._running.append(name)
            self._copter.speed_up = 1
            started, result = time.perf_counter(), function(*arguments)
            self.seconds[name].append(time.perf_counter() - started)
            self._running.remove(name)
            self._copter.speed_up = 1 if self._running else _SPEED_UP
            return result

        setattr(owner, name, timed)


def _receiver(day: field_day.FieldDay) -> Callable[[Sequence[Band]], Sequence[float]]:
    """It needs no time to settle, so a sped-up flight logs about as many levels as a real one."""
    rng = np.random.default_rng(0)

    def levels(bands: Sequence[Band]) -> Sequence[float]:
        carriers = dict(day.carriers())
        signal = np.array([carriers.get(band.centre_hz, -np.inf) for band in bands])
        return 10 * np.log10(10 ** (signal / 10) + 10 ** (_FLOOR_DB / 10)) + rng.normal(0, _NOISE_DB, len(bands))

    return levels


def one_flight(metres: float, quick: bool) -> dict[str, float]:
    """In a process of its own, from compiling to the written map."""
    count, options = (2, {"method": "kriging", "cell_m": 8.0}) if quick else (field_day.BANDS, {})
    battery = Battery(20 * metres, 20, 0)
    site = FlightSite(SiteFiles.of(field_day.AREA), 10, options.get("cell_m"), None)
    with field_day.FieldDay(site, even_bands(field_day.RANGE, count), _SPEED_UP, 0) as day:
        stopwatch = _Stopwatch(day.copter)
        for name in ("compile", "begin", "go_on"):
            stopwatch.watch(Navigator, name)
        day.copter.endurance_s = np.inf
        devices = day.copter.address, _receiver(day), field_day.RANGE, count
        options |= {"area": field_day.AREA, "battery": battery, "width": count, "say": lambda _: None}
        with tempfile.TemporaryDirectory() as out, Flight(*devices, out, **options) as flight:
            flight.prepare()
            stopwatch.watch(onboard, "refresh")
            move_m = flight._guidance._navigator.move_m
            day.hand_over(field_day.HEIGHT_M)
            flight.run()
            summary = write_map(flight.map(validate=not quick), OutputFolder(Path(out), "map"))
    times = stopwatch.seconds
    return {
        "metres": np.hypot(*np.diff(np.array(day.copter.flown)[:, :2], axis=0).T).sum(),
        "readings": summary["readings"],
        "compile_seconds": times["compile"][0],
        "move_seconds": move_m / battery.speed,
        "mean_seconds": np.mean(times["go_on"]),
        "longest_seconds": max(times["go_on"]),
        "refit_seconds": np.mean(times["refresh"]),
        "longest_refit_seconds": max(times["refresh"]),
        "round_seconds": max(times["begin"]),
        "peak_bytes": peak_bytes(),
    }


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    for metres in (_METRES / 6,) if args.quick else (_METRES, 10 * _METRES):
        results.measure(f"{metres:,.0f} m", apart, one_flight, metres, args.quick)


if __name__ == "__main__":
    harness.run("live", harness.parser(__doc__), experiment)
