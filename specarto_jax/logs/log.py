"""What one file holds, and the options for reading it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from specarto_jax.logs.limits import MOST_MB, MOST_ROWS
from specarto_jax.logs.sampling import strided

# Since 1970; since midnight of an unnamed day; or since some moment such as a boot.
Clock = Literal["calendar", "daily", "running"]
_BY_ROW = ("places", "heights", "times", "power", "channel", "sender", "lags")
_CHOICES = {
    "scale": ("db", "linear", "unsigned"),
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy"),
    "positions": ("metres", "degrees"),
}
_MOST_SHOWN = 2000  # of the places set aside for one reason


@dataclass(frozen=True)
class ReadOptions:
    """What settles an ambiguous file, and the limits past which one is refused."""

    power: tuple[str, ...] | None = ()  # the columns that hold it; ``None`` for a track, whose power is not wanted
    scale: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    max_mb: float = MOST_MB
    max_rows: int = MOST_ROWS
    where: tuple[str, ...] = ()  # each ``COLUMN=VALUE``
    valid_range: tuple[float, float] | None = None  # dB
    positions: str | None = None  # what x and y are in
    height_column: str | None = None  # a name, or "none"
    identity_column: str | None = None  # likewise
    integration: float | None = None  # seconds that each row of a sweep log covers, up to its stamp

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) not in (None, *choices):
                raise ValueError(f"--{name.replace('_', '-')} must be {' or '.join(choices)}, not {given!r}.")
        if malformed := [condition for condition in self.where if "=" not in condition]:
            raise ValueError(f"--where {malformed[0]!r} is not COLUMN=VALUE.")
        if self.valid_range is not None and not self.valid_range[0] < self.valid_range[1]:
            raise ValueError(f"--valid-range must give the lower level first, not {self.valid_range}.")
        if self.integration is not None and not 0 <= self.integration < np.inf:
            raise ValueError(f"--integration must be zero or more seconds, not {self.integration}.")

    def check_rows(self, count: int) -> None:
        if count > self.max_rows:
            raise ValueError(
                f"it has more than {self.max_rows:,} rows. Split it, or raise --max-rows if memory allows."
            )


class Aside(NamedTuple):
    """Some of the places of the rows that were set aside for one reason."""

    reason: str
    places: Float[np.ndarray, "rows 2"]
    heights: Float[np.ndarray, " rows"]  # NaN if not known

    @classmethod
    def among(cls, places: np.ndarray, heights: np.ndarray | None, unusable: np.ndarray, reason: str) -> Aside:
        some = strided(np.flatnonzero(unusable), _MOST_SHOWN)
        return cls(reason, places[some], np.full(len(some), np.nan) if heights is None else heights[some])


@dataclass(frozen=True)
class Log:
    """Rows of a table, sweeps, or track points. A channel is a power column, a bin, or a frequency of a long table."""

    format: str
    places: Float[np.ndarray, "rows 2"] | None = None  # longitude and latitude, or x and y in metres
    geographic: bool = True
    position_name: str = ""  # of the column that the latitude is from, if there was a choice
    heights: Float[np.ndarray, " rows"] | None = None  # metres
    take_off_m: float | None = None  # has been taken from ``heights``; ``None`` if the ground's height is not known
    times: Float[np.ndarray, " rows"] | None = None  # seconds
    clock: Clock = "calendar"
    power: Float[np.ndarray, "_rows columns"] | None = None  # NaN where nothing is written; infinite where no number is
    channel: Int[np.ndarray, " rows"] | None = None  # of each row, if ``power`` has one column for all channels
    frequencies: Float[np.ndarray, " channels"] = field(default_factory=lambda: np.zeros(0))  # NaN if only named
    names: tuple[str, ...] = ()  # of the channels; a sweep's have none
    sender: Int[np.ndarray, " rows"] | None = None  # which of ``senders`` each row was heard from, or −1
    senders: dict[str, str] = field(default_factory=dict)  # each transmitter's identity, and any name that it has
    lags: Float[np.ndarray, "rows hops"] | None = None  # of each hop of a sweep, after ``times``
    hop: Int[np.ndarray, " channels"] | None = None
    unit: str = "dB"
    skipped: Counter[str] = field(default_factory=Counter)
    aside: tuple[Aside, ...] = ()
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return next(len(rows) for rows in (self.power, self.places, self.times) if rows is not None)

    def rows(self, chosen: np.ndarray) -> Log:
        """These rows. It counts nothing, so it is only for rows that are merged, split or reordered."""
        kept: dict[str, Any] = {name: rows[chosen] for name in _BY_ROW if (rows := getattr(self, name)) is not None}
        return replace(self, **kept)

    def without(self, unusable: Bool[np.ndarray, " rows"], reason: str, shown: bool = False) -> Log:
        """Rows are only ever dropped here, so that each is counted once. If ``shown``, a report marks their places."""
        if not unusable.any():
            return self
        aside = (Aside.among(self.places, self.heights, unusable, reason),) if shown and self.places is not None else ()
        return replace(self.rows(~unusable), aside=self.aside + aside).counted(reason, int(unusable.sum()))

    def counted(self, reason: str, count: int) -> Log:
        return replace(self, skipped=self.skipped + Counter({reason: count}))

    def noted(self, *notes: str) -> Log:
        return replace(self, notes=self.notes + notes)


def joined_rows(logs: list[Log], *names: str) -> dict[str, Any]:
    """These columns of several logs, end to end. NaN stands for what one of them lacks."""

    def joined(name: str) -> Any:
        parts = [getattr(log, name) for log in logs]
        if len(parts) == 1 or all(part is None for part in parts):
            return parts[0]
        return np.concatenate([np.full(len(log), np.nan) if part is None else part for log, part in zip(logs, parts)])

    return {name: joined(name) for name in names}


def describe_skipped(skipped: dict[str, int]) -> str:
    return "; ".join(f"{count:,} × {reason}" for reason, count in skipped.items() if count) or "nothing"
