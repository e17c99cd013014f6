"""Run a pure training function in pieces, with progress, metrics and checkpoints between them."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from specarto_jax.storage import archives
from specarto_jax.storage.files import replacing
from specarto_jax.storage.outputs import not_ours

Metrics = dict[str, float]
Piece = Callable[[Any, int], tuple[Any, dict[str, Any]]]
_KIND = "checkpoint"
_CHECKPOINT = "checkpoint.npz"
_METRICS = "metrics.jsonl"


def fingerprint(tree: Any) -> str:
    """A short digest of some arrays, by which a checkpoint knows its data."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        # Rounded, because generated scenes differ in their last bits from one processor to the next.
        digest.update(np.round(np.asarray(leaf, np.float32).mean(), 3).tobytes() + str(np.shape(leaf)).encode())
    return digest.hexdigest()[:12]


def settings_of(node: Any, prefix: str = "") -> dict[str, Any]:
    """Every plain setting in nested dataclasses, by its dotted name. Arrays are left to ``fingerprint``."""
    if dataclasses.is_dataclass(node):
        parts = (settings_of(getattr(node, each.name), f"{prefix}{each.name}.") for each in dataclasses.fields(node))
        return {name: value for part in parts for name, value in part.items()}
    plain = all(isinstance(each, bool | int | float | str | None) for each in (node if type(node) is tuple else [node]))
    return {prefix[:-1]: node} if plain else {}


def begun_with(folder: Path) -> dict[str, Any] | None:
    """The settings of the run whose checkpoint is in ``folder``, if there is one."""
    checkpoint = folder / _CHECKPOINT
    return archives.load(checkpoint, _KIND)[1]["config"] if checkpoint.exists() else None


def check_run_folder(folder: Path, *names: str) -> None:
    """Raise ``ValueError`` if a new run would replace one of these files. Beside a checkpoint, they are its run's."""
    if (folder / _CHECKPOINT).exists():
        return
    for name in (*names, _METRICS):
        if (folder / name).exists():
            raise not_ours(folder / name)


def restored(folder: Path, template: Any) -> Any:
    """The state in the folder's checkpoint."""
    return archives.restore(template, archives.load(path := folder / _CHECKPOINT, _KIND)[0], path)


def _resume(path: Path, state: Any, config: dict[str, Any]) -> tuple[Any, list[Metrics]]:
    arrays, header = archives.load(path, _KIND)
    stored = config | header["config"]  # a checkpoint of an earlier release knows of fewer settings
    if changed := [f"{k} was {stored[k]}, is now {v}" for k, v in config.items() if stored[k] != v]:
        raise ValueError(
            f"{path} was made for another configuration ({'; '.join(changed)}). Use its settings or another --out."
        )
    return archives.restore(state, arrays, path), header["history"]


def run_in_pieces(
    piece: Piece,
    state: Any,
    pieces: int,
    folder: Path,
    config: dict[str, Any],
    keep: Callable[[Any, list[Metrics]], None],
    report: Callable[[list[Metrics]], None] = lambda history: None,
) -> list[Metrics]:
    """Advance ``state`` by ``piece(state, index)`` until ``pieces`` are done, from the folder's checkpoint if any.

    ``keep`` writes what a piece has earned, such as weights. It runs before the checkpoint is written, so a kill
    between the two only repeats a piece. Of several processes, the first alone writes.
    """
    checkpoint, config = folder / _CHECKPOINT, json.loads(json.dumps(config))
    history: list[Metrics] = []
    state = jax.device_get(state)  # drops weak types, for which the second piece would compile again
    if checkpoint.exists():
        state, history = _resume(checkpoint, state, config)
    report(history)
    for index in range(len(history), pieces):
        started = time.perf_counter()
        state, metrics = piece(state, index)
        row = {name: float(value) for name, value in metrics.items()}
        if not np.isfinite(list(row.values())).all():
            raise FloatingPointError(f"Training diverged in piece {index}: {row}. The last checkpoint is intact.")
        history.append({**row, "seconds": time.perf_counter() - started})
        if jax.process_index() == 0:
            keep(state, history)
            with replacing(folder / _METRICS) as scratch:
                scratch.write_text("".join(json.dumps(row) + "\n" for row in history))
            archives.save(checkpoint, _KIND, state, config=config, history=history)
        report(history)
    return history
