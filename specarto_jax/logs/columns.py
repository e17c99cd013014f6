"""What each column of a table is, from its header."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from specarto_jax.logs.delimited import parse_number

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_METRES = {"ft": 0.3048, "feet": 0.3048, "km": 1e3, "cm": 0.01, "mm": 1e-3}
_MILLIWATTS = {"w": 1e3, "watt": 1e3, "watts": 1e3, "mw": 1.0, "uw": 1e-3, "nw": 1e-6, "pw": 1e-9}
_ROLE_WORDS = {
    "lat": {"lat", "latitude"},
    "lon": {"lon", "lng", "long", "longitude"},
    "x": {"x", "east", "easting"},
    "y": {"y", "north", "northing"},
    "time": {"time", "timestamp", "datetime", "date", "utc", "epoch"},
    "frequency": {"freq", "frequency", "f", "band", "channel"},
}
_QUANTITIES = {"power", "pwr", "rssi", "rsrp", "rsrq", "rss", "rscp", "rxlev", "level", "signal", "psd", "snr", "sinr"}
_POWER_WORDS = _QUANTITIES | {"db", "dbm", "dbfs", "amplitude", *_MILLIWATTS}
_OTHER_WORDS = {"alt", "altitude", "height", "elevation", "ele", "z", "speed", "velocity", "heading", "bearing"}
_OTHER_WORDS |= {"course", "yaw", "pitch", "roll", "id", "index", "sats", "satellites", "accuracy", "hdop", "vdop"}
_OTHER_WORDS |= {"battery", "voltage", "temp", "temperature", "distance", "note", "notes", "comment", "unnamed"}
_OTHER_NAMES = {"", "n", "no", "nr", "#", "fix", "row", "point", "sample", "seq"}


def hertz(value: float, unit: str | None = None) -> float:
    """With no unit, a large number is hertz and a middling one megahertz. A small one is no frequency: NaN."""
    if unit:
        return value * _HERTZ[unit]
    return value if value >= 1e5 else value * 1e6 if value >= 70 else np.nan


@dataclass(frozen=True)
class Column:
    index: int
    name: str

    @property
    def words(self) -> list[str]:
        spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=GPS)(?=[A-Z])", " ", self.name)
        return re.findall(r"[^\W\d_]+|\d+", spaced.lower())

    @property
    def frequency(self) -> float:
        """The frequency that heads it, or NaN."""
        if match := re.search(r"(\d[\d.,]*(?:e\+?\d+)?)[ _]*([kmg]?hz)", self.name.lower()):
            return hertz(parse_number(match[1], "." if re.search(r",\d{3}\b", match[1]) else ",."), match[2])
        return hertz(parse_number(self.name, ",."))

    @property
    def role(self) -> str:
        """``lat``, ``lon``, ``x``, ``y``, ``time``, ``frequency``, ``power``, ``other`` or ``unknown``."""
        words = set(self.words)
        if np.isfinite(self.frequency):
            return "power"
        if words & _OTHER_WORDS or self.name.lower() in _OTHER_NAMES:
            return "other"
        if words & _POWER_WORDS:
            return "power"
        for role, marks in _ROLE_WORDS.items():
            # "band 3" and "channel a" name a band; "band" alone lists them.
            if words & marks and (role != "frequency" or words <= {*marks, *_HERTZ, "center", "centre", "name"}):
                return role
        return "unknown"

    @property
    def quantity(self) -> frozenset[str]:
        return frozenset(self.words) & _QUANTITIES

    @property
    def hertz_unit(self) -> str | None:
        return next((word for word in self.words if word in _HERTZ), None)

    @property
    def metres(self) -> float:
        return next((_METRES[word] for word in self.words if word in _METRES), 1.0)

    @property
    def milliwatts(self) -> float | None:
        """Its unit in milliwatts, if the header names a linear one."""
        return next((_MILLIWATTS[word] for word in self.words if word in _MILLIWATTS), None)

    @property
    def in_dbm(self) -> bool:
        return bool({"dbm", "rssi", "rsrp"} & set(self.words)) or self.milliwatts is not None


def by_role(header: list[str]) -> dict[str, list[Column]]:
    """Columns by role, the plainest name first: ``latitude`` before ``home_latitude``."""
    roles: dict[str, list[Column]] = {}
    for column in (Column(index, name) for index, name in enumerate(header)):
        roles.setdefault(column.role, []).append(column)
    for role in ("lat", "lon", "x", "y"):
        roles.get(role, []).sort(key=lambda column: len(column.words))
    return roles


def is_header(fields: list[str]) -> bool:
    """It names a position, or a time and something else."""
    if sum(len(field) for field in fields[:8]) > 600 or not any(re.search(r"[^\W\d_]", field) for field in fields[:50]):
        return False
    roles = set(by_role(fields[:50] + fields[50:][-50:]))
    return {"lat", "lon"} <= roles or {"x", "y"} <= roles or {"time", "power"} <= roles


def choose_power(roles: dict[str, list[Column]], named: tuple[str, ...], spare: list[Column]) -> list[Column]:
    """The power columns: those ``named``, else those headed like power, else the ``spare`` numeric ones."""
    every = [column for columns in roles.values() for column in columns]
    if named:
        folded = {column.name.casefold(): column for column in every}
        if missing := [name for name in named if name.strip().casefold() not in folded]:
            raise ValueError(f"it has no column {missing[0]!r} for --power. It has {_listed(every)}.")
        return [folded[name.strip().casefold()] for name in named]
    likely = roles.get("power", [])
    if tuned := [column for column in likely if np.isfinite(column.frequency)]:
        return tuned
    found = likely or spare
    if len(found) > 1 and ("frequency" in roles or len({column.quantity for column in found}) > 1):
        raise ValueError(f"several columns could be the power: {_listed(found)}. Choose with --power COLUMN.")
    return found


def _listed(columns: list[Column]) -> str:
    names = [repr(column.name) for column in sorted(columns, key=lambda column: column.index) if column.name]
    return ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
