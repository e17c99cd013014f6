"""The phases of a live flight, and what the pilot has to do in each."""

from __future__ import annotations

from enum import StrEnum


class Phase(StrEnum):
    STARTING = "starting"
    AWAITING_RECEIVER = "waiting for the receiver"
    COMPILING = "compiling"
    AWAITING_VEHICLE = "waiting for the vehicle"
    LISTENING = "listening"
    AWAITING_HAND_OVER = "waiting for the hand-over"
    AWAITING_LEVEL_FLIGHT = "waiting for level flight"
    AWAITING_MODE_CHANGE = "waiting for a change of mode"
    REFUSING = "not taking control"
    CHANGING_HEIGHT = "changing height"
    SURVEYING = "surveying"
    HOLDING_FOR_RECEIVER = "holding for the receiver"
    GOING_HOME = "going home"
    OVER_HOME = "over home"
    LINK_LOST = "link lost"
    NO_FIX = "no position fix"
    TOO_FAST = "holding, since it flew too fast"
    NOT_FOLLOWING = "not following its targets"
    NO_WAY_HOME = "no way home"
    HOLDING = "holding"
    STOPPED = "stopped"


_WAIT = "Wait. Do not take off yet."
_WATCH = "Watch the drone. Change mode to take over."
_TAKE_OVER = "Take over, and land."

# ``{mode}`` stands for the autopilot's name of the mode in which it obeys.
ROUTINE_ACTIONS = {
    Phase.STARTING: _WAIT,
    Phase.AWAITING_RECEIVER: _WAIT,
    Phase.COMPILING: _WAIT,
    Phase.AWAITING_VEHICLE: _WAIT,
    Phase.LISTENING: "Fly the survey yourself, and land to end it.",
    Phase.AWAITING_HAND_OVER: "You have control. To hand over, switch to {mode} in level flight.",
    Phase.AWAITING_LEVEL_FLIGHT: "Level off. The survey starts once the height is steady.",
    Phase.CHANGING_HEIGHT: _WATCH,
    Phase.SURVEYING: _WATCH,
    Phase.HOLDING_FOR_RECEIVER: _WATCH,
    Phase.GOING_HOME: _WATCH,
    Phase.STOPPED: "You have control. The survey is over.",
}
URGENT_ACTIONS = {
    Phase.AWAITING_MODE_CHANGE: "Take over: switch to Altitude, then to Position. Only then will {mode} work.",
    Phase.REFUSING: "Take over. The survey cannot start here.",
    Phase.OVER_HOME: _TAKE_OVER,
    Phase.LINK_LOST: "Be ready to take over. The drone gets no targets.",
    Phase.NO_FIX: "Be ready to take over. The drone has no position.",
    Phase.TOO_FAST: _TAKE_OVER,
    Phase.NOT_FOLLOWING: "Take over. The drone is not following its targets.",
    Phase.NO_WAY_HOME: "Take over, and fly home.",
    Phase.HOLDING: _TAKE_OVER,
}
