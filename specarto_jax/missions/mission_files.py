"""A mission as QGroundControl's plan, as MAVLink lists of waypoints and fences, and as a table of what to sense."""

from __future__ import annotations

import csv
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from specarto_jax.logs.positions import wrapped
from specarto_jax.missions.mission import Mission, stops_along

_WAYPOINT, _RETURN, _TAKE_OFF, _CHANGE_SPEED = 16, 20, 22, 178
_INCLUSION_VERTEX = 5001
_EXCLUSION_VERTEX = 5002
_ABSOLUTE, _NO_PLACE, _ABOVE_HOME = 0, 2, 3  # frames. PX4 refuses a command without a place in any but the second
_OVER_THE_GROUND, _SAME_THROTTLE = 1, -1
_OWN_YAW = math.nan  # leaves the heading to the autopilot. PX4 reads a zero as north


class _Item(NamedTuple):
    frame: int
    command: int
    params: tuple[float, ...]  # seven: the last three are latitude, longitude and height


def _items(mission: Mission) -> list[_Item]:
    """The last waypoint is home, so the return crosses nothing."""
    take_off, *waypoints = (
        _Item(_ABOVE_HOME, _WAYPOINT if index else _TAKE_OFF, (0, 0, 0, _OWN_YAW, *place, mission.airspace.height_m))
        for index, place in enumerate(mission.lat_lon(mission.path).tolist())
    )
    speed = _Item(_NO_PLACE, _CHANGE_SPEED, (_OVER_THE_GROUND, mission.battery.speed, _SAME_THROTTLE, 0, 0, 0, 0))
    return [take_off, speed, *waypoints, _Item(_NO_PLACE, _RETURN, (0,) * 7)]


def _fence(polygon: Any, inclusion: bool) -> dict[str, Any]:
    """Clockwise, as QGroundControl keeps them."""
    east, north = shapely.get_coordinates(shapely.geometry.polygon.orient(polygon, -1).exterior)[:-1].T
    return {"inclusion": inclusion, "polygon": np.stack([north, wrapped(east)], 1).round(8).tolist(), "version": 1}


def _fences(mission: Mission) -> list[dict[str, Any]]:
    return [_fence(mission.fences.inclusion, True), *(_fence(each, False) for each in mission.fences.exclusions)]


def write_plan(mission: Mission, path: Path) -> None:
    items = [
        {
            "type": "SimpleItem",
            "command": item.command,
            "frame": item.frame,
            "doJumpId": index,
            "autoContinue": True,
            "params": [None if math.isnan(value) else value for value in item.params],
        }
        for index, item in enumerate(_items(mission), 1)
    ]
    # Mission Planner takes only whole numbers here. They serve estimates; an item of the mission sets the true speed.
    whole_speed = max(round(mission.battery.speed), 1)
    plan: dict[str, Any] = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "specarto",
        "geoFence": {"circles": [], "polygons": _fences(mission), "version": 2},
        "rallyPoints": {"points": [], "version": 2},
        "mission": {
            "version": 2,
            "firmwareType": 0,
            "vehicleType": 2,
            "cruiseSpeed": whole_speed,
            "hoverSpeed": whole_speed,
            "plannedHomePosition": [*mission.lat_lon(mission.home[None])[0].tolist(), 0],
            "items": items,
        },
    }
    path.write_text(json.dumps(plan, indent=2) + "\n")


def _write_list(mission: Mission, items: list[_Item], path: Path) -> None:
    """Write home and then the items. Mission Planner drops the first row, of a list of fences too."""
    home = _Item(_ABSOLUTE, _WAYPOINT, (0, 0, 0, 0, *mission.lat_lon(mission.home[None])[0].tolist(), 0))
    rows = [
        (index, int(not index), item.frame, item.command, *item.params, 1) for index, item in enumerate([home, *items])
    ]
    # Mission Planner's parser knows only this spelling.
    path.write_text("QGC WPL 110\n" + "".join("\t".join(map(str, row)).replace("nan", "NaN") + "\n" for row in rows))


def write_waypoints(mission: Mission, path: Path) -> None:
    _write_list(mission, _items(mission), path)


def write_fences(mission: Mission, path: Path) -> None:
    """Write the fences for Mission Planner, which ignores those in a plan. Each vertex holds its polygon's count."""
    items = []
    for fence in _fences(mission):
        command = _INCLUSION_VERTEX if fence["inclusion"] else _EXCLUSION_VERTEX
        items += [_Item(_ABSOLUTE, command, (len(fence["polygon"]), 0, 0, 0, *place, 0)) for place in fence["polygon"]]
    _write_list(mission, items, path)


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def write_sensing_table(mission: Mission, path: Path) -> None:
    """One row for each reading, by leg."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        table = csv.writer(file)
        table.writerow(["leg", "lat", "lon", "first_band", "last_band", "low_hz", "high_hz"])
        for number, (stops, leg) in enumerate(zip(stops_along(mission.home, mission.legs), mission.legs), 1):
            for place, window in zip(mission.lat_lon(stops).tolist(), leg.windows):
                first, last = (mission.bands[index] for index in window)
                hertz = ["" if np.isnan(edge) else f"{edge:.0f}" for edge in (first.low_hz, last.high_hz)]
                table.writerow([number, *place, _as_text(first.name), _as_text(last.name), *hertz])
