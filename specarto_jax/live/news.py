"""What the pilot is told: each thing once, and each fault when it comes and when it goes."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from specarto_jax.ground.grid import Grid
from specarto_jax.live.autopilots import Target
from specarto_jax.live.listener import Listener, Reading
from specarto_jax.live.phases import ROUTINE_ACTIONS, URGENT_ACTIONS, Phase
from specarto_jax.live.telemetry import Telemetry
from specarto_jax.logs.bands import Band
from specarto_jax.mapping import Result
from specarto_jax.missions.airspace import Airspace

_LINK_LOST = "The link to the vehicle is lost. It will hold at its last target, or its failsafe acts. Reconnecting."
_ONE_WAY = "The vehicle no longer acknowledges commands, so it cannot be steered. Be ready to take over."
_KEPT = 8
_AGAIN_S = 0.5  # a message is given again only if it has not been due for so long


class Status(NamedTuple):
    phase: Phase
    telemetry: Telemetry
    readings: Sequence[Reading]
    metres_left: float | None  # on the battery
    target: Target | None
    airspace: Airspace | None  # at the height flown; before the hand-over, without roofs or hills of known height
    bands: Sequence[Band]
    map: tuple[Grid, Result] | None
    news: Sequence[str]

    @property
    def urgent(self) -> bool:
        return self.phase in URGENT_ACTIONS

    def action(self) -> str:
        """Return what the pilot has to do now."""
        autopilot = self.telemetry.autopilot
        return (ROUTINE_ACTIONS | URGENT_ACTIONS)[self.phase].format(mode=autopilot and autopilot.mode_name)

    def line(self) -> str:
        state = self.telemetry
        parts = [str(self.phase)]
        if state.fix is not None:
            parts.append(f"{state.fix.lat:.5f}, {state.fix.lon:.5f} at {state.fix.height_m:.0f} m")
        parts.append(f"{len(self.readings):,} readings")
        if self.metres_left is not None:
            parts.append(f"{self.metres_left:,.0f} m left")
        if state.charge_percent is not None:
            parts.append(f"charge {state.charge_percent:g}%")
        return " | ".join(parts)


class News:
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._due_at, self._faults = say, dict[str, float](), set[str]()
        self.latest: list[str] = []

    def say(self, text: str) -> None:
        """It may be called on every tick for as long as it is true. A warning is given once in all."""
        before, self._due_at[text] = self._due_at.get(text), (now := time.monotonic())
        if before is None or (now - before > _AGAIN_S and not text.startswith("Warning") and text != self.latest[-1]):
            self.latest = [*self.latest[1 - _KEPT :], text]
            with suppress(OSError):  # a terminal that has gone must not end the flight
                self._say(text)

    def _fault(self, name: str, present: bool, coming: str, going: str) -> None:
        if present != (name in self._faults):
            self._faults ^= {name}
            self.say(coming if present else going)

    def watch(self, state: Telemetry, listener: Listener, others: set[int], steering: bool) -> None:
        self._fault("link", not state.linked, _LINK_LOST, "The link is back.")
        if state.linked:
            self._fault("uplink", steering and not state.two_way, _ONE_WAY, "The vehicle acknowledges commands again.")
            self._fault("fix", not state.fixed, "The position fix is lost.", "The fix is back.")
        deaf = f"The receiver is lost: {listener.trouble}." + " Reconnecting." * (not listener.gone)
        self._fault("receiver", bool(listener.trouble), deaf, "The receiver is back.")
        if listener.clipped:
            self.say("Warning: the receiver is clipping, and such readings are partly lost. Lower --gain.")
        for system in others:
            self.say(f"Warning: system {system} is on the link too, and is ignored. --system chooses the vehicle.")
