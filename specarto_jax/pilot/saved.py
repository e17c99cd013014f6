"""A survey as a file. It holds readings and orders, not a method's inner state."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

from specarto_jax.pilot.briefing import Briefing
from specarto_jax.pilot.logbook import Logbook
from specarto_jax.storage import archives

_KIND, _VERSION = "survey", 2  # version 1 has no places, since each reading was at its cell


class Saved(NamedTuple):
    arguments: dict[str, Any]  # of ``Pilot``
    slots: list[tuple[Any, ...]]  # the action, the place if it is known, and the row of each
    asked: bool


def write(path: Path, briefing: Briefing, logbook: Logbook, choices: dict[str, Any], asked: bool) -> None:
    """``choices`` are the method and the planner, of which only names can be kept."""
    earlier = dict(zip(("earlier_cells", "earlier_values"), logbook.earlier))
    arrays = briefing.grids() | earlier | logbook.flown._asdict()
    settings = json.loads(json.dumps(briefing.settings(), default=lambda number: number.item()))
    names = {key: choice if isinstance(choice, str) else None for key, choice in choices.items()}
    archives.save(path, _KIND, arrays, version=_VERSION, settings=settings, asked=asked, **names)


def read(path: Path, choices: dict[str, Any]) -> Saved:
    """Those of the ``choices`` that are not ``None`` replace the file's."""
    arrays, header = archives.load(path, _KIND, _VERSION)
    choices = {key: choice or header[key] for key, choice in choices.items()}
    for key, choice in choices.items():
        if choice is None:
            raise ValueError(f"{path} was flown with a {key} object, which a file cannot hold. Pass it as {key}=.")
    actions, rows = arrays.pop("actions"), arrays.pop("rows")
    places = arrays.pop("places", [None] * len(rows))
    earlier = arrays.pop("earlier_cells"), arrays.pop("earlier_values")
    rest = {"altitude": 1.0, "readings": earlier if len(earlier[0]) else None}
    return Saved(header["settings"] | choices | arrays | rest, list(zip(actions, places, rows)), header["asked"])
