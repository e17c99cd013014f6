import itertools

import chex
import jax
import numpy as np
import pytest
from flax import serialization, struct

import specarto_jax as sj
from specarto_jax.policy import StandInTask, SurveyTask
from specarto_jax.survey import Environment, GreedyPlanner, Planner, Surveyor


@pytest.mark.parametrize("base", [Planner, sj.Reconstructor, Surveyor, Environment, SurveyTask, StandInTask])
def test_a_subclass_with_no_new_field_has_a_structure_of_its_own(base):
    needed = {Surveyor: 1, Environment: 1, SurveyTask: 2, StandInTask: 1}.get(base, 0) * [None]
    classes = base, type("First", (base,), {}), type("Second", (base,), {})
    for one, other in itertools.combinations(classes, 2):
        assert jax.tree.structure(one(*needed)) != jax.tree.structure(other(*needed))


def test_jit_runs_each_of_many_like_planners_own_code():
    planners = [type(f"Planner{number}", (GreedyPlanner,), {"number": number})() for number in range(100)]
    number_of = jax.jit(lambda planner: planner.number)
    assert [int(number_of(planner)) for planner in planners] == list(range(100))


def test_it_does_what_flaxs_own_node_does():
    def example(base):
        @struct.dataclass
        class Example(base):
            weights: dict = None
            size: int = struct.field(pytree_node=False, default=2)

        return Example({"bias": np.arange(3.0)}, size=5)

    ours, flaxs = example(Planner), example(struct.PyTreeNode)
    chex.assert_equal(*([path for path, _ in jax.tree.leaves_with_path(each)] for each in (ours, flaxs)))
    assert serialization.to_bytes(ours) == serialization.to_bytes(flaxs)
    restored = serialization.from_bytes(jax.tree.map(np.zeros_like, ours), serialization.to_bytes(flaxs))
    assert restored.size == 5 and restored.weights["bias"].tolist() == [0, 1, 2]
    with pytest.raises(AttributeError):
        ours.size = 3
