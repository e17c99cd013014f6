"""A mission as QGroundControl's plan, as a MAVLink waypoint list, and as a table of what to sense."""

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
    fences = [_fence(mission.fences.inclusion, True), *(_fence(each, False) for each in mission.fences.exclusions)]
    plan: dict[str, Any] = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "specarto",
        "geoFence": {"circles": [], "polygons": fences, "version": 2},
        "rallyPoints": {"points": [], "version": 2},
        "mission": {
            "version": 2,
            "firmwareType": 0,
            "vehicleType": 2,
            "cruiseSpeed": mission.battery.speed,
            "hoverSpeed": mission.battery.speed,
            "plannedHomePosition": [*mission.lat_lon(mission.home[None])[0].tolist(), 0],
            "items": items,
        },
    }
    path.write_text(json.dumps(plan, indent=2) + "\n")


def write_waypoints(mission: Mission, path: Path) -> None:
    home = _Item(_ABSOLUTE, _WAYPOINT, (0, 0, 0, 0, *mission.lat_lon(mission.home[None])[0].tolist(), 0))
    rows = [
        (index, int(not index), item.frame, item.command, *item.params, 1)
        for index, item in enumerate([home, *_items(mission)])
    ]
    # Mission Planner's parser knows only this spelling.
    path.write_text("QGC WPL 110\n" + "".join("\t".join(map(str, row)).replace("nan", "NaN") + "\n" for row in rows))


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
