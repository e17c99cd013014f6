"""Time and peak memory of `specarto map` on large files, beside pandas.read_csv, and of a default survey."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd

_TABLE_RUNS = 5  # their differences are smaller than one run's scatter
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


def later_runs(*arguments: str, runs: int = 1) -> dict[str, float]:
    """Seconds and peak bytes of the quickest whole process. The first run, which compiles, is reported apart."""
    figures: dict[str, float] = {}
    for prefix in ("first_", *[""] * runs):
        started = time.perf_counter()
        child = subprocess.Popen([sys.executable, "-m", "specarto_jax", *arguments], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            raise ValueError(f"specarto {' '.join(arguments)} failed.")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        seconds = min(time.perf_counter() - started, figures.get(f"{prefix}seconds", np.inf))
        figures |= {f"{prefix}seconds": seconds, f"{prefix}peak_bytes": peak}
    return figures


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    def mapped(kind: str, size: float) -> dict[str, float]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            options = write_table(folder, int(size)) if kind == "table" else write_sweeps(folder, size)
            parsing = min(harness.seconds(lambda: len(pd.read_csv(folder / "log.csv"))) for _ in range(2))
            options += ["--out", name, *["--method", "kriging"] * args.quick]
            runs = _TABLE_RUNS if kind == "table" and not args.quick else 1
            figures = later_runs("map", str(folder / "log.csv"), *options, runs=runs)
            return figures | {"read_csv_seconds": parsing, "megabytes": (folder / "log.csv").stat().st_size / 1e6}

    for kind, sizes in ({"table": (100,)} if args.quick else {"table": (2000, 1_000_000), "sweeps": (3, 200)}).items():
        for size in sizes:
            results.measure(f"{kind}/{size}", mapped, kind, size)
    if not args.quick:
        with tempfile.TemporaryDirectory() as folder:
            results.measure("survey", later_runs, "survey", "--out", folder)


if __name__ == "__main__":
    harness.run("logs", harness.parser(__doc__), experiment)
