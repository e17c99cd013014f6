"""A mission, read back from the files that a ground station would load."""

import json

import numpy as np
import shapely
from helpers import AWKWARD
from sites import HOME, in_metres

from specarto_jax.missions.battery import Battery
from specarto_jax.missions.mission_files import write_fences, write_plan, write_waypoints
from specarto_jax.missions.planning import plan_mission

SQUARE, SQUARE_M = AWKWARD / "square.geojson", shapely.box(-20, -20, 280, 280)


class Planned:
    def __init__(self, folder, area=SQUARE, home=HOME, battery=None, height=50, readings=None, **options):
        mission = plan_mission(readings, home, height, battery or Battery(), area=area, **options)
        write_plan(mission, folder / "mission.plan")
        write_waypoints(mission, folder / "mission.waypoints")
        write_fences(mission, folder / "fence.waypoints")
        plan = json.loads((folder / "mission.plan").read_text())
        self.summary, self.items = mission.summary(), plan["mission"]["items"]
        self.warnings = " ".join(self.summary["warnings"])
        corners = [item["params"][5:3:-1] for item in self.items if item["command"] in (16, 22)]
        self.route = in_metres(shapely.LineString(corners), home)
        fences = plan["geoFence"]["polygons"]
        self.vertices = sum(len(fence["polygon"]) for fence in fences)
        shapes = [in_metres(shapely.Polygon(np.array(fence["polygon"])[:, ::-1]), home) for fence in fences]
        (self.inclusion,) = (shape for shape, fence in zip(shapes, fences) if fence["inclusion"])
        self.excluded = shapely.union_all([shape for shape, fence in zip(shapes, fences) if not fence["inclusion"]])

    def assert_safe(self, area, zones, margin=10):
        assert self.route.length > 300 and area.contains(self.route) and self.route.distance(zones) >= margin
        self.assert_fenced(area, zones)

    def assert_fenced(self, area, zones):
        assert self.vertices <= 64 and self.inclusion.buffer(0.05).covers(area) and self.inclusion.contains(self.route)
        assert ((zones & area) - self.excluded.buffer(0.05)).is_empty and not self.route.intersects(self.excluded)
