"""A log may hold several sites, too far apart to share a map."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial import cKDTree

from specarto_jax.ground.projection import Points, bounds_of
from specarto_jax.logs.positions import local_metres
from specarto_jax.logs.readings import Readings

_MOST_SITES = 5  # more clusters are spot readings over one large area
_LEAST_GAP_M, _GAP_SIZES = 500.0, 3.0  # between sites, in metres and in sizes of the widest
_LEAST_SITE_M = 15.0  # across; a smaller cluster is one spot and its GPS noise
_SAMPLE = 600


def _site_of(some: Points) -> np.ndarray | None:
    """The number of each place's site, from zero, if there are several."""
    if len(some) < 2 * _MOST_SITES:
        return None
    merges = linkage(some, "single")
    for count in range(_MOST_SITES, 1, -1):
        gap, sites = merges[1 - count, 2], fcluster(merges, count, "maxclust") - 1
        widest = max(np.ptp(some[sites == site], axis=0).max() for site in np.unique(sites))
        if gap > max(_LEAST_GAP_M, _GAP_SIZES * widest) and widest > _LEAST_SITE_M:
            return sites
    return None


def at_main_site(readings: Readings) -> Readings:
    """Those of the site that covers most ground."""
    stride = len(readings.places) // _SAMPLE + 1
    if (sampled := _site_of(some := local_metres(readings.places[::stride], readings.geographic))) is None:
        return readings
    metres = local_metres(readings.places, readings.geographic)
    sites = sampled[cKDTree(metres[::stride]).query(metres)[1]]

    def ground_covered(site: int) -> int:
        return len(np.unique(some[sampled == site] // _LEAST_SITE_M, axis=0))

    main, *others = sorted(np.unique(sampled).tolist(), key=ground_covered, reverse=True)
    digits = 5 if readings.geographic else 0
    boxes = (bounds_of(readings.places[sites == site]) + np.array([-2, -2, 2, 2]) / 10**digits for site in others)
    extents = " or ".join("--extent=" + ",".join(f"{edge:.{digits}f}" for edge in box) for box in boxes)
    note = f"The readings lie at {len(others) + 1} sites far apart. This maps the largest; for another, pass {extents}."
    return readings.without(sites != main, "at another site").noted(note)
