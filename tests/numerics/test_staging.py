import threading
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from specarto_jax.numerics.staging import map_chosen, side_by_side, stage, stage_by_stage


@stage()
def square(value):
    return jnp.square(value)


@pytest.mark.parametrize("helpers", [0, 1, 3])
def test_jobs_with_jobs_of_their_own_come_back_in_order(helpers):
    def row(start):
        return side_by_side([partial(square, start + index) for index in range(4)])

    with stage_by_stage(helpers=helpers):
        table = side_by_side([partial(row, start) for start in range(0, 20, 4)])
    np.testing.assert_array_equal(np.ravel(table), np.arange(20) ** 2)


def test_two_jobs_really_run_at_once():
    meeting = threading.Barrier(2, timeout=60)
    with stage_by_stage(helpers=1):
        assert sorted(side_by_side([meeting.wait, meeting.wait])) == [0, 1]


def test_an_error_in_any_job_reaches_the_caller():
    with stage_by_stage(helpers=1), pytest.raises(ZeroDivisionError):
        side_by_side([partial(square, 2.0), lambda: 1 / 0])


def test_chosen_items_are_the_same_traced_or_on_several_threads():
    chosen, rest = jnp.array([True, False, True, True]), jnp.int32(-1)
    traced = jax.jit(lambda: map_chosen(chosen, square, rest))()
    with stage_by_stage(helpers=2):
        chex.assert_trees_all_equal(map_chosen(chosen, square, rest), traced, np.array([0, -1, 4, 9], np.int32))
