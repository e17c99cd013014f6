"""What must be so before a flight says that it is ready."""

from __future__ import annotations

import time
from collections.abc import Callable

from specarto_jax.live.listener import Listener
from specarto_jax.live.news import News
from specarto_jax.live.site import Brief
from specarto_jax.live.telemetry import Telemetry
from specarto_jax.live.vehicle import Vehicle

_QUIET_S = 3.0  # before it says what it is waiting for
_RECEIVER_S = 75.0  # for a first reading: a sweep tool may take half a minute for each, and its first is not used
_FAILING_S = 10.0  # for a receiver that gives errors instead
_ONE_WAY = (
    "The vehicle is heard, but acknowledges no command, so the link is one-way. A ground station's forwarding or "
    "mirror, SYSID_ENFORCE or message signing can cause that. Do not take off; waiting for it to answer."
)


def await_receiver(listener: Listener, news: News, stopped: Callable[[], bool]) -> None:
    started = time.monotonic()
    while not listener.has_heard and not stopped():
        waited = time.monotonic() - started
        if listener.gone or waited > (_FAILING_S if listener.error else _RECEIVER_S):
            cause = listener.error or "no level within --range has come from it"
            raise ValueError(f"The receiver cannot be heard: {cause}. Check --radio and --range.")
        if waited > 2 * _QUIET_S:
            news.say("Waiting for the receiver.")


def _what_is_missing(vehicle: Vehicle, steering: bool) -> str | None:
    state = vehicle.telemetry
    if not state.linked:
        return (
            f"Waiting for the vehicle ({vehicle.link.trouble})." if vehicle.link.trouble else "Waiting for the vehicle."
        )
    if steering and not state.two_way:
        return _ONE_WAY
    return None if state.fixed else "Waiting for the vehicle's position fix."


def await_vehicle(vehicle: Vehicle, steering: bool, news: News, stopped: Callable[[], bool]) -> None:
    """Wait for as long as it takes, since it may not be switched on yet. Only ``steering`` needs a two-way link."""
    started = time.monotonic()
    while (missing := _what_is_missing(vehicle, steering)) and not stopped():
        if time.monotonic() - started > _QUIET_S:
            news.say(missing)


def check_site(brief: Brief, state: Telemetry, news: News) -> None:
    """Check all that can be known before the hand-over."""
    if state.autopilot is not None and not state.autopilot.can_be_guided:
        raise ValueError(f"System {state.autopilot.system} is neither ArduCopter nor a PX4 copter. Use --listen.")
    warnings = [*brief.site.geography.warnings, brief.battery.warning]
    if home := brief.site.home or state.home:
        ways = brief.ways(brief.site.metres(home), brief.height_m if state.home else None, state.home)
        warnings += brief.site.warnings(ways, brief.range_m)
    for warning in filter(None, warnings):
        news.say(f"Warning: {warning}")
