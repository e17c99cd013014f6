import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import shapely

from specarto_jax.missions import predicates


def test_no_two_threads_are_in_a_prepared_shape_at_once(monkeypatch):
    inside = []

    def company(*_):
        inside.append(None)
        time.sleep(0.01)
        count = len(inside)
        inside.pop()
        return count

    for name in ("covers", "intersects_xy"):
        monkeypatch.setattr(shapely, name, company)
    with ThreadPoolExecutor(4) as pool:
        calls = [(predicates.covers, None, None), (predicates.intersects_xy, None, 0, 0)] * 4
        assert [each.result() for each in [pool.submit(*call) for call in calls]] == [1] * 8


def test_a_test_of_many_places_leaves_a_shared_shape_unprepared():
    disc = shapely.Point(0, 0).buffer(1)
    assert predicates.intersects_many(disc, np.array([0.5, 1.5]), np.zeros(2)).tolist() == [True, False]
    assert not shapely.is_prepared(disc)
