"""``Flight``: a survey from the first heartbeat to its map."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.ground.making import map_readings
from specarto_jax.ground.projection import Bounds, Points
from specarto_jax.live import preflight
from specarto_jax.live.following import SensingTable
from specarto_jax.live.guidance import ALOFT_M, Guidance
from specarto_jax.live.journal import Journal
from specarto_jax.live.listener import Listener
from specarto_jax.live.logged import Logs
from specarto_jax.live.memory import return_freed_memory
from specarto_jax.live.navigator import Navigator
from specarto_jax.live.news import News, Status
from specarto_jax.live.onlooker import Onlooker
from specarto_jax.live.phases import Phase
from specarto_jax.live.radios import open_radio
from specarto_jax.live.radios.radio import Levels
from specarto_jax.live.site import Brief, FlightSite
from specarto_jax.live.vehicle import Vehicle
from specarto_jax.logs.bands import even_bands
from specarto_jax.logs.positions import local_metres
from specarto_jax.missions.battery import Battery
from specarto_jax.missions.defaults import GAIN_DB, MARGIN_M
from specarto_jax.missions.geography import SiteFiles
from specarto_jax.registry import get_method
from specarto_jax.storage.files import File, Files, paths_of

STOPPED = "it was stopped"
_TICK_S, _SAVE_S = 0.01, 1.0
_SAME_SITE_M = 500.0  # from the drone to a reading of an earlier flight
_CLIPPED = (
    "The receiver clipped in {:,} readings. Of those, at most the strongest band was kept, so the map may be too low "
    "near a transmitter. Lower --gain."
)


def _check(
    area: object, height_m: float | None, battery: Battery, listen: bool, mission: Path | None, width: int | None
) -> None:
    if not area and not listen:
        raise ValueError("Nothing bounds the flight. Give --area, or --listen to send the drone no targets.")
    if mission is not None and not listen:
        raise ValueError("--mission gives the bands for a flight that the autopilot flies. Add --listen.")
    if height_m is not None and not ALOFT_M <= height_m < math.inf:
        raise ValueError(f"--height must be at least {ALOFT_M:g} m above home, not {height_m}.")
    if width is not None and width < 1:
        raise ValueError(f"--width must be at least one band, not {width}.")
    if battery.seconds(height_m or 0) <= 0:
        raise ValueError(f"--minutes {battery.minutes:g}, less the reserve, is no more than the landing.")


class Flight:
    """A live survey, as ``specarto fly`` flies it. It never arms, takes off, lands or changes the autopilot's mode.

    Use it in a ``with`` block: ``run`` it, then ``map`` it. Meanwhile any thread may call ``status`` or ``stop``.

    Args:
        vehicle: ``udpin:HOST:PORT``, ``udpout:HOST:PORT``, ``tcp:HOST:PORT``, or a serial port and its baud rate.
        radio: ``rtl_tcp://HOST:PORT``, ``"-"`` for sweeps on standard input, or your own function. That is called over
            and over with a list of ``Band``, listens to them, and returns a level in dB for each. If it raises, the
            drone holds and it is tried again; ``EOFError`` sends the drone home.
        span: the frequencies, such as ``"432M:438M"``.
        bands: how many equal bands to cut them into.
        out: the folder for the log. One that is there already is gone on with if it is of the same receiver,
            site and outing. Otherwise it is kept under another name.
        area: a file of polygons, or west, south, east and north; or a list of them. Only listening can do without.
        no_fly, buildings: one or more files of polygons.
        battery: what may be spent.
        height_m: above home, if not the height of the hand-over.
        margin_m: to keep from zones, walls, roofs, the ground and the edge of the area.
        home: the latitude and longitude over which to end, if not the autopilot's home.
        earlier: logs of the same receiver to start from.
        track, time_offset: as for ``read``, to place those.
        listen: send the vehicle no target.
        mission: when listening, the ``mission.csv`` whose bands to follow.
        width: bands to listen to on each move. By default, as many as the receiver has time for.
        gain_db, settle_s: of ``rtl_tcp``. By default the time to settle after a retune is measured.
        system: the vehicle's MAVLink system number, if there are several.
        method: a method's name, if not the default.
        cell_m: the size of a cell, for planning and for the map.
        label: for the log's first line. A log with another label is not gone on with.
        say: called with each message for the pilot.
        terrain: one or more elevation rasters.
    """

    def __init__(
        self,
        vehicle: str,
        radio: str | Levels,
        span: str,
        bands: int | None = None,
        out: Path | str = "out",
        *,
        area: File | Bounds | Sequence[File | Bounds] | None = None,
        no_fly: Files = None,
        buildings: Files = None,
        battery: Battery | None = None,
        height_m: float | None = None,
        margin_m: float = MARGIN_M,
        home: tuple[float, float] | None = None,
        earlier: Sequence[Path] = (),
        track: Sequence[Path] | None = None,
        time_offset: float | str = 0.0,
        listen: bool = False,
        mission: Path | None = None,
        width: int | None = None,
        gain_db: float = GAIN_DB,
        settle_s: float | None = None,
        system: int | None = None,
        method: str | None = None,
        cell_m: float | None = None,
        label: str = "",
        say: Callable[[str], None] = print,
        terrain: Files = None,
    ) -> None:
        battery = battery or Battery()
        files = SiteFiles.of(area, no_fly, buildings, terrain)
        _check(files.area, height_m, battery, listen, mission, width)
        get_method(method)
        self.bands, self._news = even_bands(span, bands), News(say)
        self._site = FlightSite(files, margin_m, cell_m, home) if files.area else None
        self._table = None if mission is None else SensingTable(mission, self.bands)
        self._mapping: dict[str, Any] = {
            "method": method,
            "cell_m": cell_m,
            "buildings": files.buildings,
            "no_fly": files.no_fly,
        }

        self._receiver = open_radio(radio, self.bands, gain_db, settle_s)
        self._width = width or self._receiver.width
        self._label = label
        self._journal = Journal(Path(out), self.bands)
        self._logs = Logs(self._journal, self.bands, paths_of(earlier), track=track, time_offset=time_offset)
        self._brief = None if listen or self._site is None else Brief(self._site, battery, height_m, self._logs.earlier)
        self._vehicle = Vehicle(vehicle, system, battery.speed)
        self._listener = Listener(self._receiver, len(self.bands), self._vehicle.track, self._journal)
        self._keeper = threading.Thread(target=self._keep_journal, name="journal", daemon=True)
        self._stopping = False  # no Event: a signal handler that set one could wait for its own thread's lock
        self._closing = threading.Event()
        self._guidance: Guidance | None = None
        self._onlooker: Onlooker | None = None
        self._phase: Phase | None = Phase.STARTING  # ``None`` while the guidance or the onlooker has the phase
        self._ready = False

    @property
    def log(self) -> Path:
        """Where every reading goes."""
        return self._journal.path

    def __enter__(self) -> Flight:
        with ExitStack() as on_failure:
            on_failure.callback(self._journal.close)
            self._journal.lock()
            self._vehicle.link.bind()
            on_failure.pop_all()
        for thread in (self._vehicle, self._listener, self._keeper):
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._listener.close()
        self._vehicle.close()
        self._keeper.join()
        self._journal.close()

    def stop(self) -> None:
        """Hold position, and make ``run`` return."""
        self._stopping = True

    def status(self) -> Status:
        """How things stand."""
        mind = self._guidance or self._onlooker
        airspace = self._guidance.airspace if self._guidance else None
        return Status(
            self._phase or (mind.phase if mind else Phase.STARTING),
            self._vehicle.telemetry,
            self._listener.readings,
            self._guidance.metres_left if self._guidance else None,
            self._vehicle.target,
            airspace or (self._site.above_all if self._site else None),
            self.bands,
            mind.map if mind else None,
            self._news.latest,
        )

    def prepare(self) -> None:
        """Reach the receiver, compile, and wait for the vehicle. ``run`` does this if it has not been done."""
        saved = self._journal.saved()
        self._phase = Phase.AWAITING_RECEIVER
        preflight.await_receiver(self._listener, self._news, self._stopped)
        navigator = None
        if self._brief is not None and not self._stopping:
            self._phase = Phase.COMPILING
            self._news.say("Compiling the planner. The first time, this takes a minute or two.")
            navigator = Navigator(self._brief, len(self.bands), self._width, self._mapping["method"], self._logs)
            navigator.compile(self._brief.site.above_all)
        self._phase = Phase.AWAITING_VEHICLE
        preflight.await_vehicle(self._vehicle, self._brief is not None, self._news, self._stopped)
        if self._stopping:
            return
        if self._brief is None or navigator is None:
            self._begin_log()
            self._onlooker = Onlooker(self._listener, self._table, lambda: self.map(validate=False))
        else:
            preflight.check_site(self._brief, self._vehicle.telemetry, self._news)
            self._begin_log()
            navigator.read_logs()
            self._guidance = Guidance(self._brief, navigator, self._listener, saved, self._news.say)
        self._ready = True

    def run(self) -> str:
        """Fly or listen until the drone is over home, has landed, or ``stop`` is called. Returns the reason."""
        if not self._ready:
            self.prepare()
        if (mind := self._guidance or self._onlooker) is None:
            return STOPPED
        self._listener.recording = True
        self._vehicle.offering = mind is self._guidance
        self._phase = None
        self._news.say(mind.greeting(self._vehicle.telemetry))
        try:
            return self._follow(mind)
        finally:
            if mind.ended is None:
                self._vehicle.target = mind.hold(self._vehicle.telemetry)
                self._phase = Phase.HOLDING if self._vehicle.target else Phase.STOPPED
                if self._vehicle.target:
                    self._news.say("Holding position. Take over, and land.")
            elif mind is self._onlooker:
                self._phase = Phase.STOPPED
            self._vehicle.offering = False
            self._listener.close()
            mind.close()

    def map(self, validate: bool = True) -> GroundMap:
        """What ``specarto map`` makes of the log and the earlier ones.

        Args:
            validate: whether to cross-validate it.

        Returns:
            The map, over the area if there is one.
        """
        readings = self._logs.together()
        if self._listener.clipped:
            readings = readings.noted(_CLIPPED.format(self._listener.clipped))
        extent = self._site.extent if self._site else None
        return map_readings(
            readings, extent=extent, validate=validate, report=lambda *_: return_freed_memory(), **self._mapping
        )

    def wait_for_pilot(self) -> None:
        """PX4 hovers only while set-points come, so they go on until it leaves Offboard or ``stop`` is called again."""
        self._stopping = False
        while self._vehicle.target and (autopilot := self._vehicle.telemetry.autopilot) and autopilot.is_px4:
            self._news.say("Holding until the pilot leaves Offboard. If this is stopped first, PX4's failsafe acts.")
            if self._stopped():
                return

    def _begin_log(self) -> None:
        kept = self._logs.begin(" ".join([*self._label.split(), self._receiver.settings]), self._at_this_site)
        if kept is not None:
            self._news.say(f"The folder's log is of {kept.reason}. It is kept as {kept.path}, and a new one begins.")
        self._news.say(
            f"{'Going on with' if self._journal.has_readings else 'Logging to'} {self.log} ({self._receiver.settings})."
        )

    def _at_this_site(self, lon_lat: Points) -> bool:
        """Whether any of these places lies in the area or near the drone."""
        fix = self._vehicle.telemetry.fix
        assert fix is not None
        metres = local_metres(np.vstack([lon_lat, fix.lon_lat]), geographic=True)
        near_the_drone = np.linalg.norm(metres[:-1] - metres[-1], axis=1).min() < _SAME_SITE_M
        return bool(near_the_drone) or (self._site is not None and self._site.holds_any(lon_lat))

    def _stopped(self) -> bool:
        """After a short wait."""
        time.sleep(_TICK_S)
        return self._stopping

    def _follow(self, mind: Guidance | Onlooker) -> str:
        has_flown = False
        while mind.ended is None:
            if self._stopped():
                return STOPPED
            state = self._vehicle.telemetry
            self._listener.record()
            self._news.watch(state, self._listener, self._vehicle.others, steering=mind is self._guidance)
            self._vehicle.target = mind.step(state)
            if has_flown and not state.armed:
                return "the drone has landed"
            has_flown |= state.armed and state.fix is not None and state.fix.height_m > ALOFT_M
        return mind.ended

    def _keep_journal(self) -> None:
        """Apart from the guidance, since a slow card can take a second to write."""
        while True:
            last = self._closing.wait(_SAVE_S)
            try:
                self._journal.save(self._guidance.progress() if self._guidance else None)
            except OSError as error:
                self._news.say(f"The flight's progress cannot be saved: {error.strerror or error}.")
            if last:
                return
