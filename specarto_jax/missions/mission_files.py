"""A mission as QGroundControl's plan, as a MAVLink waypoint list, and as a table of what to sense."""

from __future__ import annotations

import csv
import json
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from specarto_jax.missions.mission import Mission

_WAYPOINT, _RETURN, _TAKE_OFF = 16, 20, 22
_ABOVE_HOME = 3


def _lat_lon(mission: Mission, metres: np.ndarray) -> list[list[float]]:
    return mission.grid.projection.to_degrees(metres)[:, ::-1].round(8).tolist()


def _items(mission: Mission) -> list[tuple[int, float, float, float]]:
    """Command, latitude, longitude and height. The last waypoint is home, so the return crosses nothing."""
    corners = _lat_lon(mission, mission.path)
    flown = [
        (_WAYPOINT if index else _TAKE_OFF, lat, lon, mission.height_m) for index, (lat, lon) in enumerate(corners)
    ]
    return [*flown, (_RETURN, 0.0, 0.0, 0.0)]


def write_plan(mission: Mission, path: Path) -> None:
    items = [
        {
            "type": "SimpleItem",
            "command": command,
            "frame": _ABOVE_HOME,
            "doJumpId": index,
            "autoContinue": True,
            "params": [0, 0, 0, 0 if command == _RETURN else None, lat, lon, height],
        }
        for index, (command, lat, lon, height) in enumerate(_items(mission), 1)
    ]
    near = [part for part in shapely.get_parts(np.array(mission.obstacles, object)) if part.intersects(mission.area)]
    fences = [
        {"inclusion": False, "polygon": _lat_lon(mission, shapely.get_coordinates(part.exterior)[:-1]), "version": 1}
        for part in near
        # A fence has no holes, so one around a courtyard could shut in the route itself.
        if part.geom_type == "Polygon" and not part.interiors
    ]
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
            "cruiseSpeed": 15,
            "hoverSpeed": 5,
            "plannedHomePosition": [*_lat_lon(mission, mission.home[None])[0], 0],
            "items": items,
        },
    }
    path.write_text(json.dumps(plan, indent=2) + "\n")


def write_waypoints(mission: Mission, path: Path) -> None:
    items = _items(mission)
    rows = [(0, 1, 0, _WAYPOINT, 0, 0, 0, 0, *items[0][1:3], 0, 1)]
    rows += [(index, 0, _ABOVE_HOME, item[0], 0, 0, 0, 0, *item[1:], 1) for index, item in enumerate(items, 1)]  # type: ignore[misc]
    path.write_text("QGC WPL 110\n" + "".join("\t".join(map(str, row)) + "\n" for row in rows))


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def write_sensing_table(mission: Mission, path: Path) -> None:
    """One row for each reading, by leg."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        table = csv.writer(file)
        table.writerow(["leg", "lat", "lon", "first_band", "last_band", "low_hz", "high_hz"])
        for number, (start, leg) in enumerate(zip(mission.path, mission.legs), 1):
            stops = np.linspace(start, leg.end, len(leg.windows) + 1)[1:]
            for place, window in zip(_lat_lon(mission, stops), leg.windows):
                first, last = (mission.bands[index] for index in window)
                hertz = ["" if np.isnan(edge) else f"{edge:.0f}" for edge in (first.low_hz, last.high_hz)]
                table.writerow([number, *place, _as_text(first.name), _as_text(last.name), *hertz])
