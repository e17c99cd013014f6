"""``specarto train calibration``."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

from specarto_jax.cli.common import Json, Out, Paper, ProgressBar, Weights, finish
from specarto_jax.cli.train import Data, Side
from specarto_jax.storage.outputs import not_ours

_MOST_SCENES = 90  # further cases read the same scenes at other places


def _fitted_before(path: Path) -> dict[str, list[float]]:
    """Return the weights that earlier runs stored in this file."""
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_bytes())
    except ValueError:
        stored = None
    if not isinstance(stored, dict) or stored.keys() != {"version", "terms", "weights"}:
        raise not_ours(path)
    return stored["weights"]


def calibration(
    method: Annotated[list[str], typer.Option(help="A method to calibrate; repeatable.")],
    data: Data = None,
    weights: Weights = None,
    cases: Annotated[int, typer.Option(min=1, help="Maps to fit on.")] = 120,
    side: Side = 100,
    out: Out = Path("runs/calibration"),
    as_json: Json = False,
    paper: Paper = False,
) -> None:
    """Fit a method's error bars on validation scenes, and add them to calibration.json."""
    from specarto_jax.registry import get_method
    from specarto_jax.scenes import load_bank
    from specarto_jax.storage.files import replacing
    from specarto_jax.training.calibration import calibrate
    from specarto_jax.uncertainty.error_bars import TERMS, entry_for

    path = out / "calibration.json"
    fitted = _fitted_before(path)
    bank = load_bank(data or [], "validation", min(cases, _MOST_SCENES), side)
    new: dict[str, tuple[float, ...]] = {}
    with ProgressBar("calibrate", len(method)) as show:
        for done, name in enumerate(method, 1):
            chosen = get_method(name, weights=weights, paper=paper)
            new[entry_for(name, chosen)] = calibrate(chosen, bank, cases)
            show(done, name)
    summary = {"version": 1, "terms": TERMS, "weights": fitted | new}
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(summary) + "\n")
    finish(summary, as_json, *(f"{name}: error_weights={found}" for name, found in new.items()))
