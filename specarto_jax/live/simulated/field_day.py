"""Everything outside the computer, for ``specarto fly --simulate``: the air, the drone, its receiver and its pilot."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Sequence
from contextlib import ExitStack

import jax
import numpy as np
import shapely
from jaxtyping import Float

from specarto_jax.ground.projection import Bounds
from specarto_jax.live.following import SensingTable
from specarto_jax.live.simulated.copter import SimulatedCopter
from specarto_jax.live.simulated.dongle import SimulatedDongle
from specarto_jax.live.site import FlightSite
from specarto_jax.logs.bands import Band
from specarto_jax.mapping.canvas import values_at
from specarto_jax.scenes import AirConfig, generate_air

AREA: Bounds = (8.0, 46.5, 8.004, 46.5027)  # about 300 m square
RANGE, BANDS, HEIGHT_M = "432M:438M", 12, 40.0
_BANDS_A_CARRIER = 3
_LOUDEST_DBFS, _MOST_RELIEF_DB = -8.0, 40.0  # so that eight bits hold every carrier
_LANES = 6
_POLL_S = 0.05


def _corner_of(site: FlightSite) -> tuple[float, float]:
    """Latitude and longitude of a home in the south-west, clear of everything."""
    free = max(shapely.get_parts(site.lowest.free), key=lambda part: part.area, default=None)
    if free is None or free.is_empty:
        raise ValueError("No part of --area keeps the --margin, so there is nowhere to take off.")
    corners = shapely.get_coordinates(free.buffer(-5) or free)
    lon, lat = site.degrees(corners[corners.sum(1).argmin()])
    return lat, lon


class FieldDay(ExitStack):
    """The air is generated, and squeezed into the receiver's range."""

    def __init__(self, site: FlightSite, bands: Sequence[Band], speed_up: float, seed: int) -> None:
        super().__init__()
        self._site, self._over = site, threading.Event()
        self.copter = SimulatedCopter(site.home[::-1] if site.home else _corner_of(site), speed_up)
        self.dongle = SimulatedDongle(self.carriers)
        config = AirConfig(max(len(bands) // _BANDS_A_CARRIER, 1), len(bands))
        air = generate_air(jax.random.key(seed), config, site.grid.shape)
        self.occupied = np.flatnonzero(np.asarray(air.occupied).any(0))
        dbm = np.asarray(air.dbm)[..., self.occupied]
        squeeze = np.minimum(_MOST_RELIEF_DB / (np.ptp(dbm, (0, 1)) + 1e-9), 1)
        self.dbfs: Float[np.ndarray, "rows cols carriers"] = _LOUDEST_DBFS + (dbm - dbm.max((0, 1))) * squeeze
        self.label = f"simulated air {zlib.crc32(self.dbfs.round().tobytes()):08x} through"
        self._hertz = [bands[band].centre_hz for band in self.occupied.tolist()]

    def __enter__(self) -> FieldDay:
        self.enter_context(self.copter)
        self.enter_context(self.dongle)
        self.callback(self._over.set)
        return self

    def carriers(self) -> list[tuple[float, float]]:
        """The hertz of each, and its level where the drone is."""
        grid, place = self._site.grid, self._site.metres(self.copter.lon_lat)
        cell = np.clip(grid.cells(place[None]), 0, np.subtract(grid.shape, 1))
        return list(zip(self._hertz, values_at(self.dbfs, cell)[0].tolist()))

    def hand_over(self, height_m: float) -> None:
        """The pilot takes off, and then switches to Guided."""

        def pilot() -> None:
            while self.copter.route and not self._over.wait(_POLL_S):
                pass
            self.copter.switch("guided")

        self.copter.take_off(height_m)
        threading.Thread(target=pilot, name="pilot", daemon=True).start()

    def fly_by_hand(self, height_m: float, table: SensingTable | None) -> None:
        """The pilot flies a mission's stops, or else lanes over the area, and lands."""
        west, south, east, north = self._site.extent
        lats = np.linspace(south, north, 2 * _LANES + 1)[1::2]
        lanes = [(lon, lat) for lane, lat in enumerate(lats) for lon in (west, east)[:: (-1) ** lane]]
        stops = [(0, 0), *(self.copter.plane(*place) for place in (lanes if table is None else table.places)), (0, 0)]
        self.copter.take_off(height_m)
        self.copter.route = [*(np.array([*stop, height_m]) for stop in stops), np.zeros(3)]
