"""What a flight may spend, in joules or as a pilot knows it: minutes, a speed and a reserve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from specarto_jax.missions.defaults import PAPER_BATTERY_J, PAPER_J_PER_M, PAPER_SENSE_J, RESERVE_PERCENT, SPEED_M_S

_ACCELERATION = 2.5  # m/s²; this and the two below are the defaults of today's ArduCopter, and PX4's are no slower
_CLIMB_M_S, _DESCENT_M_S = 2.5, 1.5
_LANDING_S = 20.0  # for the slow last metres
_LEAST_TURN_DEGREES = 10.0


class Effort(NamedTuple):
    """Of a flight or a part of one."""

    metres: float
    seconds: float
    readings: int = 0


def length_of(path: Float[np.ndarray, "corners 2"]) -> float:
    return float(np.hypot(*np.diff(path, axis=0).T).sum())


def turn_angles(path: Float[np.ndarray, "corners 2"]) -> Float[np.ndarray, " turns"]:
    """Radians, at each corner but the ends."""
    headings = np.diff(path, axis=0) @ (1, 1j)
    return np.abs(np.angle(headings[1:] * headings[:-1].conj()))


def count_turns(path: Float[np.ndarray, "corners 2"]) -> int:
    return int((turn_angles(path) > np.radians(_LEAST_TURN_DEGREES)).sum())


def climb_seconds(height_m: float) -> float:
    return height_m / _CLIMB_M_S


def landing_seconds(height_m: float) -> float:
    return height_m / _DESCENT_M_S + _LANDING_S


@dataclass(frozen=True)
class Battery:
    """If both ``joules`` and ``minutes`` are given, both hold. With neither, it is the paper's.

    Args:
        joules: for level flight, with climb, landing and reserve set aside already.
        fly_j_per_m: what a metre takes; the paper's 6 J if not given.
        sense_j: what a reading takes.
        minutes: how long a full battery flies.
        speed_m_s: over the ground; 5 m/s if not given.
        reserve_percent: of ``minutes``, and in flight of the autopilot's own charge, that is kept.
    """

    joules: float | None = None
    fly_j_per_m: float | None = None
    sense_j: float = PAPER_SENSE_J
    minutes: float | None = None
    speed_m_s: float | None = None
    reserve_percent: float = RESERVE_PERCENT

    def __post_init__(self) -> None:
        given = {"battery": self.joules, "fly-cost": self.fly_j_per_m, "minutes": self.minutes, "speed": self.speed_m_s}
        for name, value in given.items():
            if value is not None and not 0 < value < np.inf:
                raise ValueError(f"--{name} must be above zero, not {value}.")
        if not 0 <= self.sense_j < np.inf:
            raise ValueError(f"--sense-cost must be zero or more joules, not {self.sense_j}.")
        if not (self.reserve_percent == 0 or 1 <= self.reserve_percent < 100):
            raise ValueError(f"--reserve is a percentage below 100, such as 30, not {self.reserve_percent}.")

    @property
    def speed(self) -> float:
        """In m/s."""
        return self.speed_m_s or SPEED_M_S

    @property
    def limit_j(self) -> float:
        """The joules that may be spent; infinite if only minutes count."""
        return self.joules or (np.inf if self.minutes else PAPER_BATTERY_J)

    @property
    def metre_j(self) -> float:
        """What a metre takes."""
        return self.fly_j_per_m or PAPER_J_PER_M

    @property
    def warning(self) -> str | None:
        """For the pilot, if the paper's drone stands in for theirs."""
        if self.fly_j_per_m is not None or self.limit_j == np.inf:
            return None
        return (
            f"The paper's {PAPER_J_PER_M:g} J a metre stands in for your drone, which may take ten times as much. "
            "Give --minutes and --speed, or --fly-cost."
        )

    def turn_seconds(self, angles: Float[np.ndarray, " turns"]) -> Float[np.ndarray, " turns"]:
        """To turn right round is to stop and start again.

        Args:
            angles: of the turns, in radians.

        Returns:
            The time lost in each.
        """
        return self.speed / _ACCELERATION * np.sin(angles / 2)

    def effort(self, path: Float[np.ndarray, "corners 2"], readings: int = 0) -> Effort:
        """A turn counts as the metres that could have been flown in the time that it loses.

        Args:
            path: its corners, in metres.
            readings: taken on the way.

        Returns:
            The metres, the seconds and the readings.
        """
        seconds = length_of(path) / self.speed + self.turn_seconds(turn_angles(path)).sum()
        return Effort(float(seconds * self.speed), float(seconds), readings)

    def energy_j(self, effort: Effort) -> float:
        """What a flight takes.

        Args:
            effort: the flight's.

        Returns:
            Joules.
        """
        return effort.metres * self.metre_j + effort.readings * self.sense_j

    def seconds(self, height_m: float) -> float:
        """How long a flight may last.

        Args:
            height_m: from which it must land.

        Returns:
            From take-off until the descent must begin.
        """
        return 60 * (self.minutes or np.inf) * (1 - self.reserve_percent / 100) - landing_seconds(height_m)

    def metres_left(self, spent: Effort, height_m: float, metres_a_reading: float = np.inf) -> float:
        """How far a flight may still go.

        Args:
            spent: so far.
            height_m: from which it must land.
            metres_a_reading: between two of those to come.

        Returns:
            Metres: negative once either limit is passed.
        """
        by_energy = (self.limit_j - self.energy_j(spent)) / (self.metre_j + self.sense_j / metres_a_reading)
        return min(by_energy, (self.seconds(height_m) - spent.seconds) * self.speed)
