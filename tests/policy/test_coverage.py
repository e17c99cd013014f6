"""The shipped design of policy: its reward, what it sees, and that it learns."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BANDS, SHAPE, field, scene

import specarto_jax as sj
from specarto_jax.policy import CoverageReward, CoverageTask, StandInTask, make_train
from specarto_jax.policy.bearings import Bearings
from specarto_jax.policy.config import coverage_stages
from specarto_jax.policy.coverage import Coverage
from specarto_jax.policy.coverage_actor import CoverageActor
from specarto_jax.policy.goal import Goal
from specarto_jax.policy.view import View
from specarto_jax.scenes import Scene, load_bank
from specarto_jax.storage import archives
from specarto_jax.survey import Action, Environment, SurveyConfig, Surveyor, run_episode
from specarto_jax.survey.lattice import MOVES, make_lattice

RULES = SurveyConfig(bands=BANDS, horizon=30, energy_j=1300.0)


def lattice_of(valid, no_fly=None):
    return make_lattice(
        jnp.asarray(valid), jnp.asarray(valid & False if no_fly is None else no_fly), jnp.zeros(2, int), 4
    )


@pytest.mark.parametrize("last, side, border", [(False, 11, 0.75), (True, 20, 1.625), (False, 25, 2.5)])
def test_the_reward_is_its_formula(last, side, border):
    rng, valid = np.random.default_rng(0), np.ones(SHAPE, bool)
    valid[12, 20] = False
    lattice = lattice_of(valid)
    densities, counts = 0.4 * rng.random((2, 8, 10)) ** 4 + 1e-3, np.sort(3 * rng.random((2, BANDS)), 0)
    strongest, stake, spread = rng.random(BANDS), rng.random((8, 10)), np.sqrt(8 * 10) / side
    before, after = (Coverage(d, 0 * d, strongest, c, 1.0, spread) for d, c in zip(densities, counts))

    gaps = densities**-0.5
    errors = (stake * np.where(gaps < 4, gaps, 4 + 1.5 * np.log(gaps / 4))).sum((1, 2)) / spread
    unread = np.interp(gaps, (1.5, 4), (0, 1)) * valid[::4, ::4]
    fringes = sum(np.abs(np.diff(unread, axis=axis)).sum((1, 2)) for axis in (1, 2))
    fringes += border * (unread[:, [0, -1]].sum((1, 2)) + unread[:, :, [0, -1]].sum((1, 2)))
    fringes -= 0.5 * unread[:, [2, 4, 3, 3], [5, 5, 4, 6]].sum(1)  # about the building
    bands = np.average(np.diff(np.log1p(counts), axis=0)[0], weights=(strongest / strongest.max()) ** 2 + 0.15)
    expected = -0.1 * np.diff(errors)[0] - 0.25 * np.diff(fringes)[0] + 25 * bands + 0.3 - 0.7 * 0.09
    expected -= last * 8 * np.log(np.average(gaps[1], weights=stake) / 1.5)
    np.testing.assert_allclose(CoverageReward()(before, after, stake, lattice, 0.3, 0.09, last), expected, 1e-4)


def test_the_goal_is_unread_ground_that_the_battery_reaches_by_the_way_round_a_wall():
    wall = np.zeros(SHAPE, bool)
    wall[:26, 18] = True  # the gate is at the last row of nodes
    lattice, here, unread = lattice_of(~wall, wall), jnp.array([0, 4]), np.zeros((8, 10), bool)
    unread[:3, 6:9] = True
    coverage = Coverage.blank(lattice, 20.0, BANDS)._replace(density=jnp.where(unread, 1e-3, 1.0))
    far, near = (jax.jit(Goal.chosen)(coverage, jnp.ones((8, 10)), lattice, here, moves) for moves in (30.0, 8.0))
    assert far.distances[1, 7] == 0 and far.distances[0, 4] == 7 + 3 + 6
    assert far.directness[0, 6] < 0.1 and far.directness[7, 9] == 1
    assert near.distances[0, 4] <= 8 and near.worth < far.worth


@pytest.mark.slow
@pytest.mark.parametrize("high", [False, True])
def test_the_shipped_policy_reads_beyond_a_wide_building(high):
    wall = np.zeros((100, 100), bool)
    wall[:92, 40:76] = True
    env = Environment(Surveyor(sj.get_method("odu-td"), SurveyConfig(bands=BANDS)))
    world = Scene(scene().truth._replace(fields=field((50, 90), wall.shape)[None].astype("f")), ~wall, wall & high)
    for seed in range(3):
        trace = run_episode(env, sj.get_planner("ppo"), jax.random.key(seed), world, jnp.array([10, 10]))[1]
        assert ((trace.cell[:, 0] < 50) & (trace.cell[:, 1] >= 76) & trace.flown).sum() >= 10


def random_view():
    rng, shapes = np.random.default_rng(0), ((13, 13, 2), (4, 6), (3, BANDS, 6), (8,))
    return View(*(rng.random(shape, np.float32) for shape in shapes))


def test_weights_from_before_the_goal_give_the_logits_that_they_did(tmp_path):
    view, actor = random_view(), CoverageActor()
    narrow = view._replace(moves=view.moves[:, :4], status=view.status[:5])
    weights = actor.init(jax.random.key(0), narrow)
    archives.save(tmp_path / "old.npz", "policy weights", weights["params"], version=2, design="coverage")
    loaded = sj.get_planner("ppo", weights=tmp_path / "old.npz").params
    np.testing.assert_allclose(actor.apply({"params": loaded}, view), actor.apply(weights, narrow), atol=1e-6)


def test_turning_the_ground_turns_the_actors_choice():
    view, actor = random_view(), CoverageActor()
    weights = actor.init(jax.random.key(0), view)
    # A quarter turn anticlockwise takes (down, right) to (-right, down).
    becomes = [MOVES.tolist().index([-right, down]) for down, right in MOVES.tolist()]
    moves = np.empty_like(view.moves)
    moves[np.subtract(becomes[1:], 1)] = view.moves
    plain, turned = (
        actor.apply(weights, each).reshape(5, -1)
        for each in (view, view._replace(ground=np.rot90(view.ground), moves=moves))
    )
    assert np.ptp(plain[1:, 0]) > 1e-4
    np.testing.assert_allclose(turned[np.array(becomes)], plain, atol=1e-6)


@pytest.fixture(scope="module")
def bank():
    return load_bank([], "train", 4, 32)


@pytest.mark.slow
def test_ppo_from_a_random_start_lowers_the_true_error_of_a_small_survey(bank):
    config = dataclasses.replace(coverage_stages("tiny")[0], environments=16, iterations=40, chunk=16)
    state, metrics = jax.jit(make_train(config))(jax.random.key(0), StandInTask(bank, RULES))
    assert metrics["return"][-5:].mean() > 1.1 * metrics["return"][:2].mean()

    env, trained = Environment(Surveyor(sj.get_method("odu-td"), RULES)), state.params["actor"]

    def final_db(params):
        planner = sj.get_planner("ppo").replace(params=params)
        return np.mean(
            [10 * np.log10(run_episode(env, planner, jax.random.key(i), scene())[0].nmse) for i in range(16)]
        )

    assert final_db(trained) < final_db(jax.tree.map(jnp.zeros_like, trained)) - 2


@pytest.mark.slow
def test_maps_updated_together_give_the_episodes_of_one_at_a_time(bank):
    task = CoverageTask(Environment(Surveyor(sj.get_method("odu-td"), RULES)), bank)

    def fly(chunk):
        def step(carry, clock):
            states, seen = carry
            actions = jax.random.categorical(jax.random.key(clock), jnp.log(seen.observation.action_mask))
            states, seen = task.step(states, actions, clock, chunk)
            return (states, seen), (seen.reward, states.env.nmse)

        return jax.lax.scan(step, task.reset(jax.random.split(jax.random.key(0), 4), chunk), jnp.arange(9))[1]

    alone, together = (jax.jit(fly, static_argnums=0)(chunk) for chunk in (1, 2))
    assert (alone[1][-1] < 1).all()
    chex.assert_trees_all_close(together, alone, rtol=2e-3, atol=2e-3)


def test_the_policy_cannot_see_the_true_map_where_it_has_not_been():
    env, world = Environment(Surveyor(sj.get_method("odu-td"), RULES)), scene()
    path = run_episode(env, sj.get_planner("ppo"), jax.random.key(0), world)[1].cell
    visited = np.zeros(SHAPE, bool)
    visited[tuple(np.asarray(path).T)] = True
    other = world._replace(truth=world.truth._replace(fields=np.where(visited, world.truth.fields, 3)))
    np.testing.assert_array_equal(run_episode(env, sj.get_planner("ppo"), jax.random.key(0), other)[1].cell, path)


def bearings_after(levels, valid=None, moves=None):
    """One band is read at each of these levels in a row, the first in band 0 and the others in band 1."""
    surveyor, ground = Surveyor(sj.get_method("odu-td"), RULES), jnp.ones(SHAPE, bool)
    state = surveyor.start(sj.Site(ground if valid is None else valid), ~ground, jnp.zeros(2, int))
    bearings, record = Bearings.at_start(surveyor, state), jax.jit(surveyor.record)
    catch_up = jax.jit(lambda known, now: known.caught_up(surveyor, now, jnp.array(False)))
    for slot, level in enumerate(levels):
        band = jnp.arange(BANDS) == min(slot, 1)
        state = record(state, Action(*jnp.array([moves[slot] if moves else 3, 0, 0])), level * band, band)
        bearings = catch_up(bearings, state)
    return bearings, bearings.observation(surveyor, state)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [(0.1, 1.0), (0.1, 0.2, 0.4, 0.8, 1.0)])
def test_a_band_read_where_it_proves_to_have_been_dark_counts_as_unread_again(levels):
    np.testing.assert_allclose(bearings_after(levels)[0].coverage.counts[0], 0.1**2, 1e-4)


@pytest.mark.parametrize(
    "moves, on_a_roof, may_hover", [((3,), False, True), ((3,), True, False), ((3, 0), False, False)]
)
def test_the_policy_may_not_hover_where_it_can_read_nothing_nor_twice_running(moves, on_a_roof, may_hover):
    seen = bearings_after((1.0,) * len(moves), jnp.ones(SHAPE, bool).at[0, 4].set(not on_a_roof), moves)[1]
    assert seen.action_mask.reshape(len(MOVES), -1).any(1).tolist() == [may_hover, True, False, True, True]
