"""Time and peak memory of `specarto map` on large files, beside pandas.read_csv, and of a default survey."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from processes import peak_bytes

_TABLE_ROUNDS = 60  # the difference between the two tables is smaller than one run's scatter
_SWEEP_ROUNDS = 10  # the two sweep logs differ by seconds, so fewer will do
_BINS, _HOPS, _ROW_BYTES = 64, 8, 580


def _flight(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Latitude, longitude and level along twenty passes."""
    share = np.linspace(0, 1, count)
    east = np.abs(share * 20 % 2 - 1)
    return 48 + 0.003 * share, 11 + 0.004 * east, -60 - 20 * np.log10(np.hypot(east - 0.3, share - 0.6) + 0.05)


def write_table(folder: Path, rows: int) -> list[str]:
    lat, lon, level = _flight(rows)
    power = level + 4 * np.random.default_rng(0).normal(size=rows)
    pd.DataFrame({"lat": lat.round(7), "lon": lon.round(7), "power_db": power.round(2)}).to_csv(
        folder / "log.csv", index=False
    )
    return []


def write_sweeps(folder: Path, megabytes: float) -> list[str]:
    sweeps, rng = int(megabytes * 1e6 / _ROW_BYTES / _HOPS), np.random.default_rng(0)
    (lat, lon, level), times = _flight(sweeps), pd.date_range("2026-01-01", periods=sweeps, freq="s")
    pd.DataFrame({"time": times, "lat": lat.round(7), "lon": lon.round(7)}).to_csv(folder / "track.csv", index=False)
    spelled = np.array([f"{-hundredths / 100:.2f}" for hundredths in range(15_000)])
    with (folder / "log.csv").open("w") as file:
        for stamp, mean in zip(times.strftime("%Y-%m-%d, %H:%M:%S"), level):
            for hop, bins in enumerate(spelled[(-100 * (mean + rng.normal(size=(_HOPS, _BINS)))).astype(int)].tolist()):
                file.write(
                    f"{stamp}, {(400 + hop) * 10**6}, {(401 + hop) * 10**6}, {1e6 / _BINS:.2f}, 8, {', '.join(bins)}\n"
                )
    return ["--track", str(folder / "track.csv")]


def one_run(*arguments: str) -> tuple[float, float]:
    """Seconds and peak bytes of a whole process."""
    started = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "specarto_jax", *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise ValueError(f"specarto {' '.join(arguments)} failed.")
    return time.perf_counter() - started, peak_bytes(usage)


def in_turns(
    commands: list[list[str]], rounds: int, between: Callable[[], None] = lambda: None
) -> list[dict[str, float]]:
    """Each command's time, and by how much it exceeds the first's. A first round compiles, and is not timed.

    ``between`` is called after each round, so that what it times meets the same changes in the machine's speed.
    """
    turns = []
    for _ in range(rounds + 1):
        turns.append([one_run(*command) for command in commands])
        between()
    runs = np.array(turns)
    seconds, peaks = runs[1:, :, 0], runs[..., 1].max(0)
    return [
        {
            "seconds": own.mean(),
            "extra_seconds": extra.mean(),
            "extra_error": extra.std() / max(rounds - 1, 1) ** 0.5,
            "peak_bytes": peak,
        }
        for own, extra, peak in zip(seconds.T, (seconds - seconds[:, :1]).T, peaks)
    ]


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    def mapped(kind: str, sizes: tuple[int, ...], rounds: int) -> dict[int, dict[str, float]]:
        with tempfile.TemporaryDirectory() as name:
            commands, logs = [], [Path(name, str(size), "log.csv") for size in sizes]
            for size, log in zip(sizes, logs):
                log.parent.mkdir()
                options = (write_table if kind == "table" else write_sweeps)(log.parent, size)
                commands.append(["map", str(log), *options, "--out", name, *["--method", "kriging"] * args.quick])
            parsing: list[list[float]] = []

            def parse() -> None:
                parsing.append([harness.seconds(lambda log=log: len(pd.read_csv(log))) for log in logs])

            runs = in_turns(commands, rounds, parse)
            return {
                size: run | {"read_csv_seconds": seconds, "megabytes": log.stat().st_size / 1e6}
                for size, run, seconds, log in zip(sizes, runs, np.median(parsing, 0), logs)
            }

    if args.quick:
        results.measure("table", mapped, "table", (100,), 1)
        return
    results.measure("table", mapped, "table", (2000, 1_000_000), _TABLE_ROUNDS)
    results.measure("sweeps", mapped, "sweeps", (3, 200), _SWEEP_ROUNDS)
    with tempfile.TemporaryDirectory() as folder:
        results.measure("survey", lambda: in_turns([["survey", "--out", folder]], 1)[0])


if __name__ == "__main__":
    harness.run("logs", harness.parser(__doc__), experiment)
