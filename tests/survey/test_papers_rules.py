"""The paper's uncertainty, target, observation and reward, each against its equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BANDS, scene

import specarto_jax as sj
from specarto_jax.policy import PaperPolicy, PPOConfig, SurveyTask, Trainer
from specarto_jax.scenes import load_bank
from specarto_jax.survey import Environment, SurveyConfig, Surveyor

RULES = SurveyConfig(bands=BANDS, horizon=45, energy_j=1800.0, paper=True)
ACTIONS = (5, 11, 5, 11, 11, 5, 5, 0, 8, 11, 11, 5)


@pytest.fixture(scope="module")
def env():
    return Environment(Surveyor(sj.get_method("online-td", paper=True).replace(closed_form=True), RULES))


@pytest.fixture(scope="module")
def flight(env):
    steps, step = (
        [jax.jit(Environment.reset)(env, jax.random.key(0), scene(), np.array([2, 2]))],
        jax.jit(Environment.step),
    )
    for action in ACTIONS:
        steps.append(step(env, steps[-1][0], action))
    return steps


def test_uncertainty_is_the_weighted_variance_of_the_members(flight):
    survey = flight[-1][0].survey
    members, (cells, values, sensed) = survey.ensemble.members, map(np.asarray, survey.measurements[:3])
    maps = np.einsum("erij,erk->eijk", np.maximum(members.fields, 0), members.spectra).astype(float)
    at_readings = maps[:, *cells.astype(int).T]
    weights = 1 / ((at_readings - values) ** 2 * sensed).sum((1, 2))
    expected = np.average((maps - np.average(maps, 0, weights)) ** 2, 0, weights)[2::4, 2::4]
    np.testing.assert_allclose(survey.uncertainty, expected, rtol=2e-2, atol=1e-3 * expected.max())


def test_the_target_has_the_best_bare_score_within_fifteen_cells(flight):
    survey = flight[6][0].survey
    spread, visits = np.asarray(survey.uncertainty, float), np.asarray(survey.visits)
    heard = visits.sum((0, 1))
    scores = spread.mean(-1, keepdims=True) + np.where(visits == 0, spread - 0.3 * heard / heard.max(), -np.inf)
    away = 4 * np.abs(np.indices(spread.shape[:2]) - np.asarray(survey.node)[:, None, None]).sum(0)
    scores[(away == 0) | (away > 15)] = -np.inf
    assert survey.search.global_left == 0
    assert scores[*survey.target.node, survey.target.band] > scores.max() - 2e-4 * spread.max()


def test_the_observation_holds_what_the_paper_lists(flight):
    (survey, seen), sides = (flight[-1][0].survey, flight[-1][1]), np.array([8, 10])
    (row, col), target = survey.node, survey.target
    offset, around = target.node - survey.node, np.pad(survey.uncertainty.mean(-1), 3)[row : row + 7, col : col + 7]
    spent = 11 * 53 + 8 + 5 * 4 * np.log2(5) / (8 * np.log2(9))
    expected = [
        *survey.node / sides,
        1 - spent / 1800,
        1,
        *around.ravel(),
        survey.uncertainty[*target.node, target.band],
    ]
    expected += [*offset / np.abs(offset).sum(), np.abs(offset).sum() / 18, target.band / BANDS]
    np.testing.assert_allclose(seen.observation.features, expected, 1e-5)


def test_the_reward_is_twenty_clipped_gains_and_two_for_progress(flight):
    gains = []
    for (before, _), (after, seen) in zip(flight, flight[1:]):
        away = [np.abs(each.survey.node - before.survey.target.node).sum() for each in (before, after)]
        gains.append((before.nmse - after.nmse) / before.nmse)
        expected = 20 * np.clip(gains[-1], -0.25, 0.25) + 2 * np.sign(away[0] - away[1])
        np.testing.assert_allclose(seen.reward, expected, atol=1e-4)
    assert np.flatnonzero(gains).tolist() == [2, 5, 8, 11] and np.abs(gains).max() > 0.25


def test_the_papers_actor_is_a_plain_perceptron_that_starts_with_no_preference(env, flight):
    task = SurveyTask(env, load_bank([], "train", 2, 32))
    actor = jax.jit(Trainer(PPOConfig()).init)(jax.random.key(0), task).params["actor"]
    assert {name: len(layer["bias"]) for name, layer in actor.items()} == {
        f"Dense_{index}": width for index, width in enumerate((256, 128, 64, 15))
    }
    state, seen = flight[-1]
    draw = jax.vmap(lambda key: PaperPolicy(actor, sample=True).act(env.surveyor, state.survey, (), key)[0].move)
    shares = jnp.bincount(jax.jit(draw)(jax.random.split(jax.random.key(0), 2000)), length=5) / 2000
    np.testing.assert_allclose(
        shares, seen.observation.action_mask[::3] / seen.observation.action_mask[::3].sum(), atol=0.04
    )
