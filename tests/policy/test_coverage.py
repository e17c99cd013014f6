"""The shipped design of policy: its reward, what it sees, and that it learns."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BANDS, SHAPE, scene

import specarto_jax as sj
from specarto_jax.policy import CoverageReward, CoverageTask, StandInTask, make_train
from specarto_jax.policy.bearings import Bearings
from specarto_jax.policy.config import coverage_stages
from specarto_jax.policy.coverage import Coverage
from specarto_jax.policy.coverage_actor import CoverageActor
from specarto_jax.policy.view import View
from specarto_jax.scenes import load_bank
from specarto_jax.survey import Action, Environment, SurveyConfig, Surveyor, run_episode
from specarto_jax.survey.lattice import MOVES, make_lattice

RULES = SurveyConfig(bands=BANDS, horizon=30, energy_j=1300.0)


@pytest.mark.parametrize("last", [False, True])
def test_the_reward_is_its_formula(last):
    rng, lattice = (
        np.random.default_rng(0),
        make_lattice(jnp.ones(SHAPE, bool), jnp.zeros(SHAPE, bool), jnp.zeros(2, int), 4),
    )
    densities, counts = 0.4 * rng.random((2, 8, 10)) ** 4 + 1e-3, np.sort(3 * rng.random((2, BANDS)), 0)
    strongest, stake, spread = rng.random(BANDS), rng.random((8, 10)), 0.8
    before, after = (Coverage(d, 0 * d, strongest, c, 1.0, spread) for d, c in zip(densities, counts))

    gaps = densities**-0.5
    errors = (stake * np.where(gaps < 4, gaps, 4 + 0.5 * np.log(gaps / 4))).sum((1, 2)) / spread
    unread = np.interp(gaps, (1.5, 4), (0, 1))
    fringes = sum(np.abs(np.diff(unread, axis=axis)).sum((1, 2)) for axis in (1, 2))
    fringes += 2.5 * (unread[:, [0, -1]].sum((1, 2)) + unread[:, :, [0, -1]].sum((1, 2)))
    bands = np.average(np.diff(np.log1p(counts), axis=0)[0], weights=(strongest / strongest.max()) ** 2 + 0.15)
    expected = -0.1 * np.diff(errors)[0] - 0.25 * np.diff(fringes)[0] + 25 * bands + 0.3 - 0.7 * 0.09
    expected -= last * 8 * np.log(np.average(gaps[1], weights=stake) / 1.5)
    np.testing.assert_allclose(CoverageReward()(before, after, stake, lattice, 0.3, 0.09, last), expected, 1e-4)


def test_turning_the_ground_turns_the_actors_choice():
    rng = np.random.default_rng(0)
    view = View(*(rng.random(shape, np.float32) for shape in ((13, 13, 2), (4, 4), (3, BANDS, 6), (5,))))
    actor = CoverageActor()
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


def bearings_after(levels, valid=None):
    """One band is read at each of these levels in a row, the first in band 0 and the others in band 1."""
    surveyor, ground = Surveyor(sj.get_method("odu-td"), RULES), jnp.ones(SHAPE, bool)
    state = surveyor.start(sj.Site(ground if valid is None else valid), ~ground, jnp.zeros(2, int))
    bearings, record = Bearings.at_start(surveyor, state), jax.jit(surveyor.record)
    catch_up = jax.jit(lambda known, now: known.caught_up(surveyor, now, jnp.array(False)))
    for slot, level in enumerate(levels):
        band = jnp.arange(BANDS) == min(slot, 1)
        state = record(state, Action(*jnp.array([3, 0, 0])), level * band, band)
        bearings = catch_up(bearings, state)
    return bearings, bearings.observation(surveyor, state)


@pytest.mark.parametrize("levels", [(0.1, 1.0), (0.1, 0.2, 0.4, 0.8, 1.0)])
def test_a_band_read_where_it_proves_to_have_been_dark_counts_as_unread_again(levels):
    np.testing.assert_allclose(bearings_after(levels)[0].coverage.counts[0], 0.1**2, 1e-4)


@pytest.mark.parametrize("on_a_roof", [False, True])
def test_the_policy_may_not_hover_where_it_can_read_nothing(on_a_roof):
    seen = bearings_after((), jnp.ones(SHAPE, bool).at[0, 0].set(not on_a_roof))[1]
    assert seen.action_mask.reshape(len(MOVES), -1).any(1).tolist() == [not on_a_roof, True, False, True, False]
