"""What each column of a table is, from its header."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from specarto_jax.logs.delimited import parse_number

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
FOOT_M = 0.3048
_METRES = {"ft": FOOT_M, "feet": FOOT_M, "foot": FOOT_M, "km": 1e3, "cm": 0.01, "mm": 1e-3}
_METRES |= dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0)
_MILLIWATTS = {"w": 1e3, "watt": 1e3, "watts": 1e3, "mw": 1.0, "uw": 1e-3, "nw": 1e-6, "pw": 1e-9}
_SECONDS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0) | {"ns": 1e-9}
_SECONDS |= dict.fromkeys(("ms", "millisecond", "milliseconds", "millis", "timems"), 1e-3)
_SECONDS |= dict.fromkeys(("us", "usec", "microseconds", "timeus"), 1e-6)
_ROLE_WORDS = {
    "lat": {"lat", "latitude"},
    "lon": {"lon", "lng", "long", "longitude"},
    "x": {"x", "east", "easting"},
    "y": {"y", "north", "northing"},
    "time": {
        "time",
        "timestamp",
        "datetime",
        "date",
        "utc",
        "epoch",
        "timeus",
        "timems",
        "firstseen",
        "seen",
        "millis",
    },
    "frequency": {"freq", "frequency", "f", "band", "channel"},
}
_FREQUENCY_WORDS = {*_ROLE_WORDS["frequency"], *_HERTZ, "center", "centre", "name", "wifi", "number"}
_PLACE_NAMES = {"gps", "position", "location", "coordinates", "coords", "latlon", "latlng", "wkt", "geometry"}
_QUANTITIES = {"power", "pwr", "rssi", "rsrp", "rsrq", "rss", "rscp", "rxlev", "level", "signal", "psd", "snr", "sinr"}
_POWER_WORDS = _QUANTITIES | {"db", "dbm", "dbfs", "amplitude", *_MILLIWATTS}
_HEIGHT_WORDS = {"alt", "altitude", "height", "elevation", "ele", "z", "agl", "amsl", "msl", "galt"}
_NO_HEIGHT_WORDS = {"accuracy", "acc", "error", "err", "std", "speed", "vel", "velocity", "rate", "max", "min", "deg"}
_NO_HEIGHT_WORDS |= {"angle", "degrees", "target", "sonar", "vps", "terrain", "geoid", "quat", "orientation", "accel"}
_NO_HEIGHT_WORDS |= {"gyro", "mag", "tx", "sender", "gateway", "antenna", "mast", "tower", "cell", "location", "limit"}
_ABOVE_GROUND_WORDS = {"rel", "relative", "agl", "takeoff", "home", "launch", "ground"}
_OTHER_WORDS = {*_HEIGHT_WORDS, "speed", "velocity", "heading", "bearing", "course", "yaw", "pitch", "roll", "id"}
_OTHER_WORDS |= {"index", "sats", "satellites", "accuracy", "hdop", "vdop", "battery", "voltage", "temp"}
_OTHER_WORDS |= {"temperature", "distance", "note", "notes", "comment", "unnamed", "quat"}
_OTHER_NAMES = {"", "n", "no", "nr", "#", "fix", "row", "point", "sample", "seq"}
# The names of a column that tells transmitters apart, without spaces and signs. The surest come first.
_IDENTITIES = (
    r"bssid|(ap|device|source|src|tx)?mac(addr(ess)?)?|bdaddr",
    r"(serving|lte|nr)?(cell(id|identity)?|cid|ci|eci|nci|e?cgi)",
    r"(serving|lte|nr)?(pci|psc|phy(s|sical)?cell(id|identity))",
    r"(gateway|gw|node|sender|transmitter|emitter|beacon|anchor|basestation)(id|eui|addr)?|(tx|ap|bs)id|from|ap",
    r"e?ssid",
)
_LEAST_HERTZ, _LEAST_MEGAHERTZ = 1e5, 70  # of a number with no unit; below the second it is an index or a channel
_FIRST_FIELDS, _LAST_FIELDS = 150, 50  # by which a line is judged a header, however many it has
_OPENING_FIELDS, _LONGEST_OPENING = 8, 600  # so many fields of more letters than this are prose
Roles = dict[str, list["Column"]]


def hertz(value: float, unit: str | None = None) -> float:
    """With no unit, a large number is hertz and a middling one megahertz. A small one is no frequency: NaN."""
    if unit:
        return value * _HERTZ[unit]
    return value if value >= _LEAST_HERTZ else value * 1e6 if value >= _LEAST_MEGAHERTZ else np.nan


@dataclass(frozen=True)
class Column:
    index: int
    name: str

    @cached_property
    def words(self) -> list[str]:
        spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=GPS)(?=[A-Z])", " ", self.name)
        spaced = re.sub(r"latitude|longitude|altitude|accuracy", r" \g<0> ", spaced.lower())
        return re.findall(r"[^\W\d_]+|\d+", spaced)

    @property
    def squashed(self) -> str:
        """Its letters and digits, less anything in brackets."""
        return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", self.name.lower())

    def has(self, *words: str) -> bool:
        return not set(words).isdisjoint(self.words)

    @cached_property
    def frequency(self) -> float:
        """The frequency that heads it, or NaN."""
        if match := re.search(r"(\d[\d.,]*(?:e\+?\d+)?)[ _]*([kmg]?hz)", self.name.lower()):
            return hertz(parse_number(match[1], "." if re.search(r",\d{3}\b", match[1]) else ",."), match[2])
        return hertz(parse_number(self.name, ",."))

    @property
    def identity_rank(self) -> int | None:
        if self.has("detected", "neighbour", "neighbor", "scell"):
            return None
        return next((rank for rank, names in enumerate(_IDENTITIES) if re.fullmatch(names, self.squashed)), None)

    @property
    def role(self) -> str:
        """A key of ``_ROLE_WORDS``, or place, height, identity, arfcn, power, other or unknown."""
        words = set(self.words)
        if np.isfinite(self.frequency):
            return "power"
        if self.identity_rank is not None:
            return "identity"
        if re.fullmatch(r"(dl|serving|lte)?(e|u|nr)?arfcn(dl)?", self.squashed):
            return "arfcn"
        if self.squashed in _PLACE_NAMES or (words & _ROLE_WORDS["lat"] and words & _ROLE_WORDS["lon"]):
            return "place"
        if words & _HEIGHT_WORDS and not words & _NO_HEIGHT_WORDS:
            return "height"
        if words & _OTHER_WORDS or self.name.lower() in _OTHER_NAMES:
            return "other"
        if words & _POWER_WORDS:
            return "power"
        for role, marks in _ROLE_WORDS.items():
            # "band 3" and "channel a" name a band; "band" alone lists them.
            if words & marks and (role != "frequency" or words <= _FREQUENCY_WORDS):
                return role
        return "time" if self.squashed == "t" else "unknown"

    @property
    def above_ground(self) -> bool:
        """Of a height: it counts from the ground or from home."""
        return self.has(*_ABOVE_GROUND_WORDS)

    @property
    def quantity(self) -> frozenset[str]:
        return frozenset(self.words) & _QUANTITIES

    @property
    def hertz_unit(self) -> str | None:
        return next((word for word in self.words if word in _HERTZ), None)

    @property
    def metres(self) -> float | None:
        """Its unit in metres, if the header names one. Likewise the next two."""
        return next((_METRES[word] for word in self.words if word in _METRES), None)

    @property
    def seconds(self) -> float | None:
        return next((_SECONDS[word] for word in self.words if word in _SECONDS), None)

    @property
    def milliwatts(self) -> float | None:
        return next((_MILLIWATTS[word] for word in self.words if word in _MILLIWATTS), None)

    @property
    def in_dbm(self) -> bool:
        return self.has("dbm", "rssi", "rsrp") or self.milliwatts is not None


def by_role(header: list[str]) -> Roles:
    """Columns by role, the plainest name first: ``latitude`` before ``home_latitude``."""
    roles: Roles = {}
    for column in (Column(index, name) for index, name in enumerate(header)):
        roles.setdefault(column.role, []).append(column)
    for role in ("lat", "lon", "x", "y"):
        roles.get(role, []).sort(key=lambda column: len(column.words))
    return roles


def is_header(fields: list[str]) -> bool:
    """It names a position, or a time and a power."""
    has_letters = any(re.search(r"[^\W\d_]", field) for field in fields[:_LAST_FIELDS])
    if not has_letters or len("".join(fields[:_OPENING_FIELDS])) > _LONGEST_OPENING:
        return False
    roles = set(by_role(fields[:_FIRST_FIELDS] + fields[_FIRST_FIELDS:][-_LAST_FIELDS:]))
    pairs = ("lat", "lon"), ("x", "y"), ("time", "power"), ("place", "power"), ("place", "time")
    return any(roles >= set(pair) for pair in pairs)
