"""Whole processes as a user meets them: with an empty cache and after it, beside a plain PyKrige script."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np
import pandas as pd

from specarto_jax.mapping.canvas import values_at
from specarto_jax.scenes import AirConfig, generate_air

_IMPORTS = "import jax, flax.linen, matplotlib.pyplot, pandas"
_CELL_M, _NOISE_DB, _ROUNDS = 4.0, 2.0, 3
# Readings, the air, and the site in cells: of the log that fills the cache, and of a further one of another shape.
_LOGS = {
    "1 band": ((900, AirConfig(1, 1), (100, 130)), (2500, AirConfig(1, 1), (100, 210))),
    "Narrow carriers": ((300, AirConfig(12, 24), (100, 100)), (420, AirConfig(10, 19), (100, 160))),
    "Wide signals": ((300, AirConfig(4, 24, width=5), (100, 100)), (420, AirConfig(3, 19, width=5), (100, 160))),
}


def _write_log(path: Path, args: argparse.Namespace, readings: int, air: AirConfig, shape: tuple[int, int]) -> Path:
    rng = np.random.default_rng([args.seed, readings])
    cells = rng.uniform(0, np.subtract(shape, 1), (readings, 2))
    dbm = values_at(np.asarray(generate_air(harness.key(args, readings), air, shape).dbm), cells)
    columns = {f"{2400 + band} MHz": level + rng.normal(0, _NOISE_DB, readings) for band, level in enumerate(dbm.T)}
    pd.DataFrame({"x_m": _CELL_M * cells[:, 1], "y_m": _CELL_M * cells[:, 0], **columns}).to_csv(path, index=False)
    return path


def _python(folder: Path, *arguments: Any) -> None:
    own_cache = os.environ | {"SPECARTO_CACHE_DIR": str(folder / "cache")}
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, env=own_cache)


def _times(args: argparse.Namespace, logs: tuple[Any, Any] | None) -> dict[str, float]:
    """Of mapping these logs, or else of the survey."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        python = partial(_python, folder)

        def specarto(*arguments: Any) -> Any:
            return partial(python, "-m", "specarto_jax", *arguments, "--out", folder / "out")

        jobs = {"imports": partial(python, "-c", _IMPORTS)}
        if logs is None:
            first = jobs["further"] = specarto("survey")
        else:
            one, other = (_write_log(folder / f"{index}.csv", args, *each) for index, each in enumerate(logs))
            first = specarto("map", one, *["--method", "kriging", "--no-validate"] * args.quick)
            jobs["pykrige"] = partial(python, Path(__file__).with_name("pykrige_script.py"), other, folder)
            if not args.quick:
                jobs |= {"further": specarto("map", other), "unvalidated": specarto("map", other, "--no-validate")}
        seconds = {"first": harness.seconds(first)}
        if args.quick:
            return seconds | {name: harness.seconds(job) for name, job in jobs.items()}
        turns = harness.time_side_by_side(jobs, _ROUNDS)
        seconds |= {name: turn["seconds"] for name, turn in turns.items()}
        return seconds | {"second": turns["further"]["first_call"]}


def experiment(args: argparse.Namespace, results: harness.Results) -> None:
    if args.quick:
        results.measure("1 band", _times, args, ((60, AirConfig(1, 1), (32, 40)),) * 2)
        return
    for name, logs in _LOGS.items():
        results.measure(name, _times, args, logs)
    results.measure("`specarto survey`", _times, args, None)


if __name__ == "__main__":
    harness.run("commands", harness.parser(__doc__), experiment)
