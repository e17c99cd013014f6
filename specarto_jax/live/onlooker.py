"""A flight that someone else flies: it chooses the bands, maps now and then, and sends no target."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from specarto_jax.ground.grid import Grid
from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.live.following import SensingTable
from specarto_jax.live.listener import Listener
from specarto_jax.live.phases import Phase
from specarto_jax.live.telemetry import Fix, Telemetry
from specarto_jax.mapping import Result

_REST_S, _LEAST_READINGS = 5.0, 20  # between maps, and new ones for each


class Onlooker:
    def __init__(self, listener: Listener, table: SensingTable | None, make_map: Callable[[], GroundMap]) -> None:
        self._listener, self._table, self._make_map = listener, table, make_map
        self.phase = Phase.LISTENING
        self.ended: str | None = None
        self.map: tuple[Grid, Result] | None = None
        self._mapper, self._mapped, self._mapped_at = ThreadPoolExecutor(1, "mapper"), 0, time.monotonic()
        self._mapping: Future[None] | None = None
        self._fix: Fix | None = None

    def greeting(self, state: Telemetry) -> str:
        return "Ready. Listening until the drone lands, or until Ctrl-C."

    def step(self, state: Telemetry) -> None:
        if self._listener.gone:
            self.ended = f"the receiver is lost ({self._listener.trouble})"
        if self._table is not None and state.fix is not None and state.fix is not self._fix:
            self._fix, self._listener.window = state.fix, self._table.window_at(state.fix.lon_lat)
        idle = (self._mapping is None or self._mapping.done()) and time.monotonic() - self._mapped_at > _REST_S
        if idle and len(self._listener.readings) - self._mapped >= _LEAST_READINGS:
            self._mapped, self._mapping = len(self._listener.readings), self._mapper.submit(self._remap)

    def hold(self, state: Telemetry) -> None:
        """It has no say in that."""

    def close(self) -> None:
        self._mapper.shutdown()

    def _remap(self) -> None:
        try:
            with suppress(ValueError, FloatingPointError):  # too little is read so far; the last map says what is wrong
                ground = self._make_map()
                self.map = ground.grid, ground.result
        finally:
            self._mapped_at = time.monotonic()
