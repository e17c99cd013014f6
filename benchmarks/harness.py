"""What the benchmark scripts share: options, scenes, timing, and a results file that survives a kill."""

from __future__ import annotations

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

import specarto_jax as sj
from specarto_jax.scenes import Scene, list_fields, with_spectra
from specarto_jax.scenes.bank import crops, generated
from specarto_jax.scenes.datasets import Split
from specarto_jax.storage.files import replacing

FORMAT_VERSION = 3  # earlier ones record no commit


class _StoreOnce(argparse.Action):
    """Stores an option's value, and refuses another."""

    given = False

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, values: Any, flag: str | None = None) -> None:
        if self.given and getattr(namespace, self.dest) != values:
            parser.error(f"{flag} takes one value, but was given more. Keep one of them.")
        self.given = True
        setattr(namespace, self.dest, values)


def parser(description: str | None) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(description=description)
    found.register("action", None, _StoreOnce)
    found.add_argument("--quick", action="store_true", help="a small run that only shows that the script works")
    found.add_argument(
        "--data", action="append", type=Path, default=[], help="a data set folder or tile file; repeatable"
    )
    found.add_argument("--scenes", type=int, default=24, help="of each kind")
    found.add_argument("--add", action="append", default=[], metavar="MODULE:NAME", help="a Reconstructor of your own")
    found.add_argument("--again", action="store_true", help="discard what is stored under --out, and measure anew")
    found.add_argument("--seed", type=int, default=0)
    found.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    return found


def added_methods(args: argparse.Namespace) -> dict[str, sj.Reconstructor]:
    """Each ``--add`` names a reconstructor, or a class or function that gives one."""
    sys.path.insert(0, os.getcwd())
    methods = {}
    for location in args.add:
        module, _, name = location.partition(":")
        try:
            found = getattr(import_module(module), name)
        except (ImportError, AttributeError) as error:
            raise ValueError(f"--add {location} is not MODULE:NAME of something importable: {error}") from None
        methods[name] = found if isinstance(found, sj.Reconstructor) else found()
    return methods


def layouts(args: argparse.Namespace, split: Split = "test", side: int = 100) -> dict[str, list[Any]]:
    """Crops by kind, from ``--data`` or else from the generator."""
    count, side = (2, 32) if args.quick else (args.scenes, side)
    if not args.data:
        made = generated(2 * count, args.seed + 2_000_003, side)
        return {"generated street": made[::2], "generated aerial": made[1::2]}
    entries = [entry for path in args.data for entry in list_fields(path, split)]
    if not entries:
        raise ValueError(f"--data holds no {split} scenes. A data set folder needs at least six base scenes.")
    kinds = dict.fromkeys(entry.kind for entry in entries)
    return {kind: crops([e for e in entries if e.kind == kind], count, args.seed, side) for kind in kinds}


def scenes(args: argparse.Namespace, split: Split = "test", side: int = 100) -> dict[str, list[Scene]]:
    return {
        kind: [with_spectra(key(args, index), layout) for index, layout in enumerate(found)]
        for kind, found in layouts(args, split, side).items()
    }


def key(args: argparse.Namespace, *path: int) -> jax.Array:
    found = jax.random.key(args.seed)
    for index in path:
        found = jax.random.fold_in(found, index)
    return found


def seconds(job: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - started


def time_side_by_side(jobs: dict[str, Callable[[], Any]], rounds: int, rest_s: float = 0) -> dict[str, dict[str, Any]]:
    """Each job's warm times, taking turns, and their median. Apart from them is the first call, which compiles."""

    def rested(job: Callable[[], Any]) -> float:
        if rest_s:
            time.sleep(rest_s)
        return seconds(job)

    first = {name: seconds(job) for name, job in jobs.items()}
    turns = [{name: rested(job) for name, job in jobs.items()} for _ in range(rounds)]
    times = {name: [turn[name] for turn in turns] for name in jobs}
    return {name: {"seconds": np.median(own), "turns": own, "first_call": first[name]} for name, own in times.items()}


def _hardware() -> dict[str, Any]:
    processor = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {"processor": processor, "cores": cores, "device": jax.devices()[0].device_kind, "system": platform.system()}


def _commit() -> str:
    """Return the checkout's commit, marked if it has changes."""
    try:
        describe = ["git", "describe", "--always", "--dirty", "--exclude=*"]
        return subprocess.check_output(describe, cwd=Path(__file__).parent, text=True, stderr=subprocess.PIPE).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


class Results:
    """``NAME.json`` under ``--out``. Each figure is written as soon as it is measured.

    A rerun keeps the stored figures unless it is given ``--again``. ``commits`` lists all that any was measured on.
    """

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self._commit = _commit()
        self.path = args.out / f"{name}{'-quick' if args.quick else ''}.json"
        self.trainings = self.path.with_name(f"{self.path.stem}-trainings")  # a folder for the experiment's own
        settings = {"seed": args.seed, "scenes": args.scenes, "data": [path.name for path in args.data]}
        versions = {package: metadata.version(package) for package in ("specarto-jax", "jax", "flax", "optax", "numpy")}
        versions["python"] = platform.python_version()
        self.content: dict[str, Any] = {"version": FORMAT_VERSION, "experiment": name, "settings": settings}
        self.content |= {"versions": versions, "hardware": _hardware(), "commits": [], "rows": {}}
        if args.again:
            shutil.rmtree(self.trainings, ignore_errors=True)
        elif self.path.exists():
            earlier = json.loads(self.path.read_text())
            if earlier["settings"] != settings:
                raise ValueError(f"{self.path} was begun with {earlier['settings']}. Use those or another --out.")
            self.content |= {"commits": earlier.get("commits", ["unknown"]), "rows": earlier["rows"]}
            commits = ", ".join(self.content["commits"])
            print(f"Keeping the figures in {self.path}, of commit {commits}. --again discards them.", file=sys.stderr)

    def measure(self, label: str, job: Callable[..., Any], *arguments: Any) -> Any:
        rows = self.content["rows"]
        if label not in rows:
            text = json.dumps(job(*arguments), default=lambda array: array.tolist(), allow_nan=False)
            rows[label] = json.loads(text, parse_float=lambda digits: float(f"{float(digits):.4g}"))
            if self._commit not in self.content["commits"]:
                self.content["commits"].append(self._commit)
            with replacing(self.path) as scratch:
                scratch.write_text(json.dumps(self.content, separators=(",", ":")) + "\n")
            print(f"measured {label}", file=sys.stderr, flush=True)
        return rows[label]


def run(
    name: str,
    options: argparse.ArgumentParser,
    experiment: Callable[[argparse.Namespace, Results], None],
) -> None:
    """Run an experiment, then print its tables and draw its figure from the JSON."""
    from present import present

    args = options.parse_args()
    try:
        results = Results(name, args)
        experiment(args, results)
    except ValueError as error:
        options.exit(2, f"{name}: {error}\n")
    print(present(results.path, results.path.with_suffix(".png")))
