"""GPX tracks."""

from __future__ import annotations

import re
from collections import Counter
from datetime import UTC

import numpy as np

from specarto_jax.logs.log import Log, ReadOptions
from specarto_jax.logs.markup import has_root, source_of


def read_gpx(text: bytes, options: ReadOptions) -> Log | None:
    if not has_root(text, "gpx"):
        return None
    options.check_rows(text.count(b"<trkpt"))
    import gpxpy

    source, skipped = source_of(text), Counter[str]()
    if not re.search(r"</(\w+:)?gpx\s*>", source) and "</trkpt>" in source:
        source = source[: source.rindex("</trkpt>")] + "</trkpt></trkseg></trk></gpx>"
        skipped["cut last point"] += 1
    try:
        tracks = gpxpy.parse(source).tracks
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise ValueError(f"its GPX is damaged ({error}). Export it again.") from None
    points = [point for track in tracks for segment in track.segments for point in segment.points]
    times = np.array([p.time.replace(tzinfo=p.time.tzinfo or UTC).timestamp() if p.time else np.nan for p in points])
    places = np.array([(point.longitude, point.latitude) for point in points]).reshape(-1, 2)
    heights = np.array([point.elevation for point in points], float)
    return Log("gpx", places, heights=heights, times=times, skipped=skipped).without(np.isnan(times), "no time")
