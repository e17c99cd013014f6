"""The telemetry log of an EdgeTX or OpenTX radio. It is stamped in the radio's local time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from specarto_jax.logs.columns import Column
from specarto_jax.logs.content import HEAD_BYTES
from specarto_jax.logs.delimited import find_dialect
from specarto_jax.logs.formats.tables import read_table
from specarto_jax.logs.log import Log, ReadOptions

_LEVEL_NAMES, _TELEMETRY_NAMES = ("1rss", "rssi"), {"rqly", "rxbt", "txbat", "gspd"}
_LINK_NAMES = ("1rss", "2rss", "trss")  # Crossfire's and ExpressLRS's, in dBm. FrSky's RSSI is a scale of its own
_BYTE = 256


def _level_column(fields: list[str]) -> str | None:
    """Its name, if these fields are a radio's header."""
    names = {Column(0, field).squashed: field for field in fields[:200]}
    if _TELEMETRY_NAMES.isdisjoint(names):
        return None
    return next((names[name] for name in _LEVEL_NAMES if name in names), None)


def read_edgetx(text: bytes, options: ReadOptions) -> Log | None:
    if b"rss" not in text[:HEAD_BYTES].lower() or not (
        dialect := find_dialect(text, lambda row: bool(_level_column(row)))
    ):
        return None
    options = options if options.power != () else replace(options, power=(str(_level_column(dialect.rows[0])),))
    log = read_table(text, options, "edgetx")
    if log.power is None or not all(name.lower().startswith(_LINK_NAMES) for name in log.names):
        return log
    power = np.where(log.power == 0, np.inf, log.power) if options.valid_range is None else log.power
    if options.scale is None and (positive := np.isfinite(power) & (power > 0)).any():
        power = np.where(positive, np.where(power >= _BYTE / 2, power - _BYTE, -power), power)
        log = log.noted("Levels were logged without their minus sign, which was put back; --scale db overrides it.")
    lost = (log.power == 0).all(1) & (options.valid_range is None)  # type: ignore[union-attr]
    return replace(log, power=power, unit="dBm").without(lost, "telemetry lost", shown=True)
