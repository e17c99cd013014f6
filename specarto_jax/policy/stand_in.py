"""Surveys with no reconstruction, on which the shipped policy does most of its learning.

The error is a stand-in: it grows with the distance from readings and with the power in thinly read bands.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray

from specarto_jax.numerics.grids import smoothed
from specarto_jax.policy.awkward_sites import made_awkward
from specarto_jax.policy.coverage import EVENNESS, Coverage, Nodes
from specarto_jax.policy.coverage_actor import CoverageActor
from specarto_jax.policy.coverage_reward import CoverageReward, sensing_shares
from specarto_jax.policy.goal import Goal
from specarto_jax.policy.task import in_chunks
from specarto_jax.policy.view import Position, decode, look, timestep
from specarto_jax.pytree import Pytree
from specarto_jax.scenes import Layout, band_window, draw_scene
from specarto_jax.scenes.scene import NOISE
from specarto_jax.survey import SurveyConfig, Surveyor, TimeStep
from specarto_jax.survey.environment import launch_site
from specarto_jax.survey.lattice import MOVES, make_lattice
from specarto_jax.training.examples import log_uniform
from specarto_jax.types import TINY, Factors, static

_BATTERIES = (0.33, 6.0)  # shares of the rules' battery, for a whole grid, are drawn between these and held to one
_ROUGH_NODES, _ROUGH_NEPERS = 2.5, 0.8  # the size of rough patches, and how much rougher they are
_LIT = 0.2  # the field at which a reading counts half for the spectrum
_READING_ERROR = 0.02  # squared and relative, of a band's level after one reading
_FIELD_ERROR = 2.5e-3  # the usual NMSE, beside which the spectrum's counts


class StandInState(NamedTuple):
    position: Position
    coverage: Coverage
    goal: Goal
    battery_j: Float[Array, ""]
    truth: Factors  # at the nodes. It gives the readings, and the spectrum's error
    roughness: Nodes  # drawn at random, in place of what a map's error bars would show
    lit_counts: Float[Array, " bands"]
    key: PRNGKeyArray

    @property
    def spectrum_error(self) -> Float[Array, ""]:
        power = self.truth.spectra.sum(0) ** 2
        return (power / (1 + self.lit_counts / _READING_ERROR)).sum() / power.sum()


class StandInTask(Pytree):
    """A ``Task`` with no reconstruction: scenes from a bank, half of them made awkward, on batteries of any size.

    Attributes:
        bank: from ``load_bank``.
        config: the rules.
        reward: its weights.
    """

    bank: Layout
    config: SurveyConfig = static(SurveyConfig())
    reward: CoverageReward = static(CoverageReward())

    @property
    def horizon(self) -> int:
        return min(self.config.horizon, int(self.config.energy_j / self._costs[1].min()))

    @property
    def _costs(self) -> Array:
        return Surveyor(None, self.config).costs  # type: ignore[arg-type,return-value]

    @property
    def design(self) -> str:
        """Of the policy that it trains."""
        return "coverage"

    def actor(self, widths: tuple[int, ...]) -> CoverageActor:
        """The network to train.

        Args:
            widths: of its hidden layers.

        Returns:
            The shipped design's.
        """
        return CoverageActor(widths)

    def reset(self, keys: Key[Array, " envs"], chunk: int) -> tuple[StandInState, TimeStep]:
        states = in_chunks(self._take_off, keys, chunk)
        return jax.vmap(lambda state: self._seen(state, jnp.float32(0), jnp.array(True)))(states)

    def step(
        self, states: StandInState, actions: Int[Array, " envs"], clock: Array, chunk: int
    ) -> tuple[StandInState, TimeStep]:
        return jax.vmap(self._step, (0, 0, None))(states, actions, clock)

    def metrics(self, states: StandInState) -> dict[str, Float[Array, " envs"]]:
        stake = states.roughness * states.position.lattice.useful
        error = (stake * states.coverage.squared_gap).sum((1, 2)) / (stake.sum((1, 2)) + TINY)
        spectrum = jax.vmap(lambda state: state.spectrum_error)(states) / _FIELD_ERROR
        return {"stand_in_db": 10 * jnp.log10(error + spectrum)}

    def _take_off(self, key: PRNGKeyArray) -> StandInState:
        config, (scene_key, site_key, start_key, battery_key, rough_key, key) = self.config, jax.random.split(key, 6)
        scene = made_awkward(site_key, draw_scene(scene_key, self.bank, config.bands))
        start = launch_site(start_key, scene, config.step)
        lattice = make_lattice(scene.valid, scene.no_fly, start, config.step)
        # Smaller sites get smaller batteries, or none of them would ever be short of one.
        share = log_uniform(battery_key, *_BATTERIES) * lattice.reachable.mean()
        battery_j = config.energy_j * jnp.minimum(share, 1)
        coverage = Coverage.blank(lattice, battery_j / self._costs[1].max(), config.bands)
        patches = smoothed(jax.random.normal(rough_key, lattice.useful.shape), _ROUGH_NODES)
        roughness = jnp.exp(_ROUGH_NEPERS * patches / (patches.std() + TINY))
        position = Position(lattice, start // config.step, jnp.int32(0), jnp.float32(1))
        truth, goal = scene.truth.on(lattice.axes), Goal.none(lattice)
        return StandInState(
            position, coverage, goal, battery_j, truth, roughness / roughness.mean(), coverage.counts, key
        )

    def _allowed(self, state: StandInState) -> Array:
        position, costs = state.position, self._costs[[0, 1, 1, 1, 1]]
        legal = position.lattice.legal[:, position.node[0], position.node[1], None]
        return (
            legal
            & (costs <= position.left * state.battery_j)
            & (self._costs[1].min() <= position.left * state.battery_j)
        )

    def _step(self, state: StandInState, index: Array, clock: Array) -> tuple[StandInState, TimeStep]:
        config, position, action = self.config, state.position, decode(index, self.config)
        allowed = self._allowed(state)[action.move, action.width]
        node = position.node + allowed * jnp.asarray(MOVES)[action.move]
        joules = allowed * jnp.asarray(self._costs)[jnp.minimum(action.move, 1), action.width]
        sensed = band_window(action.band, jnp.array(config.widths)[action.width], config.bands)
        sensed &= allowed & position.lattice.useful[node[0], node[1]]
        levels = state.truth.fields[:, node[0], node[1]]
        values = levels @ state.truth.spectra + NOISE * jax.random.normal(
            jax.random.fold_in(state.key, clock), sensed.shape
        )
        after = state._replace(
            position=Position(position.lattice, node, action.move, position.left - joules / state.battery_j),
            coverage=state.coverage.with_reading(node, values, sensed),
            lit_counts=state.lit_counts + sensed * levels.sum() ** 2 / (levels.sum() ** 2 + _LIT**2),
        )
        log_fall = jnp.log((state.spectrum_error + _FIELD_ERROR) / (after.spectrum_error + _FIELD_ERROR))
        stake = position.lattice.useful * (state.roughness + EVENNESS) / (1 + EVENNESS)
        sensing = allowed * sensing_shares(config)[action.width]
        last = ~self._allowed(after).any() | (clock + 1 == self.horizon)
        reward = self.reward(state.coverage, after.coverage, stake, position.lattice, log_fall, sensing, last)
        return self._seen(after, reward, config.is_due(clock + 1))

    def _seen(self, state: StandInState, reward: Array, due: Array) -> tuple[StandInState, TimeStep]:
        lattice, allowed = state.position.lattice, self._allowed(state)
        stake = state.coverage.stake(state.roughness, lattice.useful)
        where = lattice, state.position.node, state.position.left * state.battery_j / self._costs[1].max()
        goal = jax.lax.cond(due, lambda: Goal.chosen(state.coverage, stake, *where), lambda: state.goal)
        state = state._replace(coverage=state.coverage.scented(lattice, stake), goal=goal)
        return state, timestep(look(state.coverage, stake, goal, state.position, allowed, self.config), reward)
