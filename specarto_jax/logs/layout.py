"""Which of a table's columns are used, and for what."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from specarto_jax.logs.columns import Column, Roles, by_role
from specarto_jax.logs.delimited import Dialect, parse_number
from specarto_jax.logs.log import ReadOptions

TWO_NUMBERS = r"([+-]?\d+[.,]\d+)°?[\s,;/]+([+-]?\d+[.,]\d+)"
_MOST_LISTED, _MOST_PAIRS = 30, 4
_MOSTLY = 0.8  # share of the first rows in which a column must be filled to be taken on its name alone
_SITE_NAMES = ("node", "enb", "enbid", "enodeb", "enodebid", "gnb", "gnbid")  # a cell's number may recur at each site
_FIXED_WORDS = ("sender", "tx", "home", "gateway", "base", "cell", "tower")  # of a position that is not the receiver's
_LABEL_NAMES = ("ssid", "essid", "sendername", "name")
_LIKE_DBM = -5  # a usual value below this is a level, since telemetry is seldom negative


class Layout(NamedTuple):
    pairs: list[tuple[Column, Column]]  # that may be the position, east first
    place: Column | None  # that holds both numbers
    geographic: bool
    height: Column | None
    clocks: list[Column]
    powers: list[Column]
    channel: Column | None
    identity: list[Column]
    label: Column | None  # a transmitter's name
    conditions: dict[Column, list[str]]  # the values of which a row must have one
    unused: list[Column]  # that may have been meant as power

    @property
    def textual(self) -> list[Column]:
        """Those whose spelling matters: a node called 007 or 1e5 is no number."""
        return [each for each in (self.place, self.label, *self.identity, *self.conditions) if each is not None]

    @property
    def has_position(self) -> bool:
        return bool(self.pairs or self.place)


class _Head(NamedTuple):
    """The header and the first rows."""

    roles: Roles
    rows: list[list[str]]
    decimal: str

    @property
    def columns(self) -> list[Column]:
        return sorted((column for columns in self.roles.values() for column in columns), key=lambda each: each.index)

    def fields(self, column: Column) -> list[str]:
        return [row[column.index] for row in self.rows if len(row) > column.index and row[column.index].strip("-")]

    def numbers(self, column: Column) -> np.ndarray:
        return np.array([parse_number(field, self.decimal) for field in self.fields(column)])

    def filled(self, column: Column) -> float:
        return min(len(self.fields(column)) / max(sum(map(any, self.rows)), 1), _MOSTLY)

    def listed(self, columns: list[Column]) -> str:
        """If they are many, those that hold anything."""
        kept = sorted(columns, key=lambda column: -self.filled(column))[:_MOST_LISTED]
        names = [repr(column.name) for column in sorted(kept, key=lambda column: column.index) if column.name]
        return ", ".join(names) + (", …" if len(columns) > _MOST_LISTED else "")

    def named(self, name: str, option: str) -> Column:
        wanted = name.strip().casefold()
        if found := [column for column in self.columns if column.name.casefold() == wanted]:
            return found[0]
        raise ValueError(f"it has no column {name!r} for {option}. It has {self.listed(self.columns)}.")


def _spare_columns(head: _Head) -> list[Column]:
    """Numeric columns of unknown meaning. Beside a time they are telemetry, unless they look like dBm."""
    values = {column: head.numbers(column) for column in head.roles.get("unknown", [])}
    spare = [column for column, each in values.items() if not len(each) or np.isfinite(each).mean() > 0.5]
    like_dbm = any(len(values[column]) and np.nanmedian(values[column]) < _LIKE_DBM for column in spare)
    return [] if "time" in head.roles and not like_dbm else spare


def _powers(head: _Head, named: tuple[str, ...]) -> list[Column]:
    """Those ``named``, else those headed like power, else the spare numeric ones."""
    if named:
        return [head.named(name, "--power") for name in named]
    likely = head.roles.get("power", [])
    if tuned := [column for column in likely if np.isfinite(column.frequency)]:
        return tuned
    serving = [column for column in likely if column.has("rsrp") and column.has("pcell", "serving")]
    if len(serving) == 1:
        return serving
    found = likely or _spare_columns(head)
    if len(found) > 1 and ("frequency" in head.roles or len({column.quantity for column in found}) > 1):
        raise ValueError(f"several columns could be the power: {head.listed(found)}. Choose with --power COLUMN.")
    return found


def _pairs(easts: list[Column], norths: list[Column]) -> list[tuple[Column, Column]]:
    """The plainest pair, and others that differ in one word only: ``rx lat`` goes with ``rx long``."""
    alike = [
        (east, north)
        for east in easts
        for north in norths
        if len(east.words) == len(north.words) and sum(a != b for a, b in zip(east.words, north.words)) == 1
    ]
    alike.sort(key=lambda pair: pair[0].has(*_FIXED_WORDS))
    return (alike or [(easts[0], norths[0])])[:_MOST_PAIRS]


def _height(head: _Head, named: str | None, powers: list[Column]) -> Column | None:
    if named is not None:
        return None if named.casefold() == "none" else head.named(named, "--height-column")

    def merit(column: Column) -> tuple[bool, ...]:
        values = head.numbers(column)
        return bool(np.isfinite(values).any()), column.above_ground, column.has("height"), not column.has("z", "ele")

    # "Home altitude" is that of the ground; "altitude above home" is the flight's.
    candidates = [each for each in head.roles.get("height", []) if each.words[0] not in ("home", "ground", "takeoff")]
    if any(column.squashed == "ail" for column in head.columns):  # among a radio's sticks, "Ele" is the elevator
        candidates = [each for each in candidates if each.squashed != "ele"]
    return max((each for each in candidates if each not in powers), key=merit, default=None)


def _identity(head: _Head, named: str | None) -> list[Column]:
    if named is not None:
        return [] if named.casefold() == "none" else [head.named(named, "--identity-column")]
    if not (candidates := head.roles.get("identity")):
        return []
    best = max(candidates, key=lambda column: (head.filled(column), -(column.identity_rank or 0)))
    sites = [column for column in head.columns if column.squashed in _SITE_NAMES and column != best]
    return [*sites[:1], best] if best.squashed in ("cellid", "cid", "cell") else [best]


def _channel(head: _Head) -> Column | None:
    """A frequency says more than a channel's number, and that more than a band's name."""
    candidates = [*head.roles.get("frequency", []), *head.roles.get("arfcn", [])]
    return max(
        candidates,
        key=lambda each: (head.filled(each) > 0, not each.has("band"), not each.has("channel")),
        default=None,
    )


def choose_layout(dialect: Dialect, decimal: str, options: ReadOptions) -> Layout:
    head = _Head(roles := by_role(dialect.rows[0]), dialect.rows[1:], decimal)
    geographic = "lat" in roles and "lon" in roles
    east, north = ("lon", "lat") if geographic else ("x", "y")
    pairs = _pairs(roles[east], roles[north]) if east in roles and north in roles else []
    places = [
        each for each in roles.get("place", []) if all(re.search(TWO_NUMBERS, text) for text in head.fields(each)[-1:])
    ]
    place = places[0] if places and not pairs else None

    is_track = options.power is None
    powers = [] if is_track else _powers(head, options.power or ())
    identity = _identity(head, options.identity_column) if powers else []
    labels = [column for column in head.columns if column.squashed in _LABEL_NAMES and column not in identity]
    conditions: dict[Column, list[str]] = {}
    for name, _, value in (condition.partition("=") for condition in options.where if powers):
        conditions.setdefault(head.named(name, "--where"), []).append(value)
    return Layout(
        pairs=pairs,
        place=place,
        geographic=geographic or place is not None,
        height=_height(head, options.height_column, powers) if pairs or place else None,
        clocks=[column for column in roles.get("time", []) if column not in powers],
        powers=powers,
        channel=_channel(head) if len(powers) == 1 else None,
        identity=identity,
        label=labels[0] if labels and identity else None,
        conditions=conditions,
        unused=[each for role in ("power", "unknown") for each in roles.get(role, []) if powers and each not in powers],
    )
