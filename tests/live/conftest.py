"""A small site, on which every test of a flight shares one compiled planner."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import shapely
from sites import AREA, HOME, ZONE, level, written

from specarto_jax.live import Battery, Flight
from specarto_jax.live.simulated.copter import SimulatedCopter


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


class Outing(ExitStack):
    """A flight in a thread, the built-in vehicle, and a receiver that is a function."""

    until = staticmethod(until)

    def __init__(self, folder):
        super().__init__()
        self.folder, self.said, self.deaf, self.asked = folder, [], None, []
        self.area, self.zone = written(folder / "area.json", AREA), written(folder / "zone.json", ZONE)

    def radio(self, bands):
        if self.deaf:
            raise self.deaf
        self.asked.append((self.copter.place, [band.low_hz for band in bands]))
        return [level(band.centre_hz, self.copter.place) for band in bands]

    def vehicle(self, **options):
        self.copter = self.enter_context(SimulatedCopter(HOME, **{"speed_up": 20} | options))
        return self.copter

    def start(self, metres=600, address=None, awaited="Ready", **options):
        settings = {"area": self.area, "no_fly": self.zone, "cell_m": 4, "method": "kriging", "say": self.said.append}
        settings |= {"battery": Battery(20 * metres, 20, 0), "out": self.folder / "out"} | options
        self.flight = self.enter_context(Flight(address or self.copter.address, self.radio, "432M:434M", 4, **settings))
        self.running = self.enter_context(ThreadPoolExecutor(1)).submit(self.flight.run)
        self.callback(self.flight.stop)
        self.hears(awaited)

    def hand_over(self, height=30):
        self.copter.take_off(height)
        until(lambda: not self.copter.route and self.copter.switch("guided"))

    def under_way(self, metres=600, vehicle=None, **options):
        self.vehicle(**vehicle or {})
        self.start(metres, **options)
        self.hand_over()
        until(lambda: np.hypot(*self.copter.place[:2]) > 50)

    def hears(self, text, times=1):
        until(lambda: sum(text in line for line in self.said) >= times or self.running.done() and self.running.result())
        assert sum(text in line for line in self.said) >= times, self.said

    def lets_pass(self, seconds):
        end = self.copter.clock_s + seconds
        until(lambda: self.copter.clock_s > end)

    def ends_over_home(self):
        why = self.running.result(120)
        assert np.hypot(*self.copter.place[:2]) < 2.5 and self.copter.mode == "guided" and self.copter.armed
        return why

    def targets(self):
        """Each as the vehicle received it, with where it said to go."""
        sent = [each for each in list(self.copter.received) if each.message.get_type().startswith("SET_POSITION")]
        return [(each, goal) for each in sent if (goal := self.copter.target_of(each.message)) is not None]

    def path(self):
        return shapely.LineString(np.array(list(self.copter.flown))[:, :2])


@pytest.fixture
def outing(tmp_path):
    with Outing(tmp_path) as outing:
        yield outing
    assert not [thread for thread in threading.enumerate() if thread.name in ("vehicle", "journal", "copter")]
