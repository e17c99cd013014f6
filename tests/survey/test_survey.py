import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BANDS, SHAPE, scene
from scipy.sparse.csgraph import shortest_path

import specarto_jax as sj
from specarto_jax.survey import Action, Environment, GreedyPlanner, SurveyConfig, Surveyor, run_episode
from specarto_jax.survey.lattice import MOVES, UNREACHABLE, make_lattice
from specarto_jax.survey.targets import Search, select_target

CONFIG = SurveyConfig(bands=BANDS, horizon=45, energy_j=1800.0)
KEY, START = jax.random.key(0), np.array([2, 2])
WALL = np.zeros(SHAPE, bool)
WALL[:22, 16] = WALL[27, 20:] = WALL[27:, 20] = True  # between nodes; the second closes off a corner
step, reset = jax.jit(Environment.step), jax.jit(Environment.reset)


@pytest.fixture(scope="module")
def env():
    return Environment(Surveyor(sj.get_method("odu-td"), CONFIG))


def test_energy_model():
    costs = Surveyor(None).costs
    np.testing.assert_allclose(costs[:, 2], [8 + 5, 48 + 5])
    np.testing.assert_allclose(costs[1, 0], 48 + 5 * 4 * np.log2(5) / (8 * np.log2(9)))


def test_path_distances_go_round_obstacles_as_scipy_does():
    lattice = make_lattice(jnp.asarray(~WALL), jnp.asarray(WALL), jnp.asarray(START), 4)
    nodes = np.array([(r, c) for r in range(2, SHAPE[0], 4) for c in range(2, SHAPE[1], 4)])

    def joined(a, b):
        return (
            np.abs(a - b).sum() == 4
            and not WALL[min(a[0], b[0]) : max(a[0], b[0]) + 1, min(a[1], b[1]) : max(a[1], b[1]) + 1].any()
        )

    expected = shortest_path(np.array([[joined(a, b) for b in nodes] for a in nodes]), indices=0)
    assert np.isinf(expected).any()
    np.testing.assert_array_equal(lattice.to_home.ravel(), np.minimum(expected, UNREACHABLE))


def test_target_is_local_then_global_and_skips_what_was_sensed():
    lattice = make_lattice(jnp.ones(SHAPE, bool), jnp.zeros(SHAPE, bool), jnp.asarray(START), 4)
    uncertainty = jnp.zeros((8, 10, BANDS)).at[1, 2, 5].set(1).at[1, 2, 3].set(0.95).at[7, 9, 1].set(5)
    visits = jnp.zeros(uncertainty.shape, int)

    def target(visits, anywhere):
        found = select_target(uncertainty, visits, lattice, jnp.zeros(2, int), jnp.array(anywhere), CONFIG)
        return *found.node.tolist(), int(found.band)

    assert target(visits, False) == (1, 2, 5) and target(visits, True) == (7, 9, 1)
    assert target(visits.at[1, 2, 5].set(1), False) == (1, 2, 3)
    assert target(visits.at[4, 4, 5].set(9), False) == (1, 2, 3)  # the penalty on a band often sensed


def test_search_goes_global_for_five_updates_when_uncertainty_stalls():
    search, left = Search(jnp.full(2, jnp.inf), jnp.int32(0)), []
    for level in (10, 9, 8, 8.9, 5, 4, 3, 2, 1):
        left.append(int((search := search.after_update(jnp.float32(level), CONFIG)).global_left))
    assert left == [0, 0, 0, 5, 4, 3, 2, 1, 0]


# Greedy leaves the edges unread, and ODU-TD does not carry a slope far beyond its readings.
@pytest.mark.slow
@pytest.mark.parametrize(
    "planner, db", {"random": 0, "greedy": -18, "lawnmower": -20, "ppo": -20, "route": -20}.items()
)
def test_episodes_keep_the_rules(env, planner, db):
    state, trace = run_episode(env, sj.get_planner(planner), KEY, scene(~WALL, WALL), START)
    path = np.vstack([START, trace.cell[trace.flown]])
    for a, b in zip(path, path[1:]):
        assert (b - a).tolist() in (4 * MOVES).tolist() and (b >= 0).all() and (b < SHAPE).all()
        assert not WALL[min(a[0], b[0]) : max(a[0], b[0]) + 1, min(a[1], b[1]) : max(a[1], b[1]) + 1].any()
    widths = np.asarray(state.survey.measurements.sensed.sum(1))[: len(path) - 1]
    spent = np.where(np.diff(path, axis=0).any(1), 48, 8) + 5 * widths * np.log2(1 + widths) / (8 * np.log2(9))
    np.testing.assert_allclose(trace.energy_j[-1], spent.sum(), 1e-6)
    assert spent.sum() <= 1800 and (spent.sum() > 1800 - 10 or len(spent) == 45)
    assert not state.survey.measurements.fresh.any()
    assert 10 * np.log10(state.nmse) < db


@pytest.mark.slow
def test_a_masked_action_changes_nothing_and_progress_is_rewarded(env):
    state, first = reset(env, KEY, scene(), START)
    assert first.observation.action_mask.reshape(5, 3).all(1).tolist() == [True, True, False, True, False]
    after, timestep = step(env, state, jnp.int32(6))
    chex.assert_trees_all_equal(after.survey, state.survey)
    assert timestep.reward == 0
    towards, _ = GreedyPlanner().act(env.surveyor, state.survey, (), KEY)
    assert step(env, state, jnp.int32(3 * towards.move))[1].reward == 2
    assert step(env, state, jnp.int32(0))[1].reward == 0


def test_the_actor_cannot_see_the_true_map_where_nothing_was_sensed(env):
    world = scene()
    other = world._replace(truth=world.truth._replace(fields=np.where(np.arange(SHAPE[1]) > 20, 3, world.truth.fields)))
    seen = []
    for each in (world, other):
        state, _ = reset(env, KEY, each, START)
        for action in (5, 5, 11, 11, 5, 11, 5):
            state, timestep = step(env, state, jnp.int32(action))
        seen.append(timestep)
    chex.assert_trees_all_equal(seen[0].observation, seen[1].observation)
    assert (seen[0].critic_features != seen[1].critic_features).any()


@pytest.mark.slow
def test_episodes_vmap_and_trace_once(env):
    @jax.jit
    @chex.assert_max_traces(1)
    def batch(keys):
        return jax.vmap(lambda key: run_episode(env, sj.get_planner("lawnmower"), key, scene(~WALL, WALL), START)[1])(
            keys
        )

    batch(jax.random.split(KEY, 2))
    together = batch(jnp.stack([jax.random.key(5), KEY]))
    alone = run_episode(env, sj.get_planner("lawnmower"), KEY, scene(~WALL, WALL), START)[1]
    np.testing.assert_allclose(together.nmse[1], alone.nmse, rtol=0.02)
    assert (together.nmse[0] != together.nmse[1]).any()


def test_an_action_can_choose_its_own_band(env):
    state, _ = reset(env, KEY, scene(), START)
    state, _ = env.fly(state, Action(jnp.int32(1), jnp.int32(0), jnp.int32(7)))
    assert np.flatnonzero(state.survey.measurements.sensed[0]).tolist() == [4, 5, 6, 7]


def test_the_last_step_without_a_clock_maps_the_last_readings(env):
    state, timestep = reset(env, KEY, scene(), START)
    while not timestep.done:
        before, (state, timestep) = state, step(env, state, int(np.flatnonzero(timestep.observation.action_mask)[-1]))
    assert state.survey.slot % CONFIG.update_every and not state.survey.measurements.fresh.any()
    assert state.nmse != before.nmse


@pytest.mark.parametrize("name", ["route", "ppo"])
def test_a_batch_flies_a_subclasss_own_act(name):
    class Hovering(type(sj.get_planner(name))):
        def act(self, surveyor, state, memory, key):
            return Action(0, 0, 0), memory

    assert Hovering().act_in_step(None, None, (), KEY, jnp.int32(0)) == (Action(0, 0, 0), ())
