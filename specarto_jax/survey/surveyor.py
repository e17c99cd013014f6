"""Everything that happens on board. The simulator and ``Pilot`` both step this, and it never sees the true map."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.numerics.staging import between_stages, stage, when
from specarto_jax.pytree import Pytree
from specarto_jax.scenes.scene import band_window
from specarto_jax.survey.config import SurveyConfig
from specarto_jax.survey.lattice import MOVES, Lattice, Node, around, make_lattice, near_distances, path_distances
from specarto_jax.survey.targets import Search, Target, blur, select_target
from specarto_jax.types import Factors, Measurements, Reconstructor, Site, static
from specarto_jax.uncertainty import Ensemble, ensemble_mean, init_ensemble, map_variance, update_ensemble

_ROUNDING_J = 1e-3
_TUNED_STEP, _LEAST_REACH = 4, 0.5


class Action(NamedTuple):
    """What a drone does in one slot.

    Attributes:
        move: stay, row + 1, row − 1, column + 1 or column − 1, as 0 to 4.
        width: index into the configured widths.
        band: centre of the window.
    """

    move: Int[Array, ""]
    width: Int[Array, ""]
    band: Int[Array, ""]


class SurveyState(NamedTuple):
    """What is on board. It holds no true map.

    Attributes:
        lattice: where the drone can go.
        node: where it is.
        slot: how many are flown.
        taken: hovers and moves so far, by width: energy summed from counts does not drift.
        width: index of the last width used.
        measurements: a row for each slot, then any earlier readings.
        visits: how often each band was sensed at each node.
        ensemble: the map.
        uncertainty: by which targets are ranked.
        search: whether they are sought nearby or anywhere.
        target: the present one.
    """

    lattice: Lattice
    node: Node
    slot: Int[Array, ""]
    taken: Int[Array, "2 widths"]
    width: Int[Array, ""]
    measurements: Measurements
    visits: Int[Array, "node_rows node_cols bands"]
    ensemble: Ensemble
    uncertainty: Float[Array, "node_rows node_cols bands"]
    search: Search
    target: Target


class Surveyor(Pytree):
    """A reconstructor and the rules. A slot is ``record``, then ``refresh`` if it is due, then ``retarget``.

    Attributes:
        method: makes the map.
        config: the rules.
    """

    method: Reconstructor
    config: SurveyConfig = static(SurveyConfig())

    @property
    def reach(self) -> float:
        """Kernels are tuned for moves of four cells, and follow the step."""
        return max(self.config.step / _TUNED_STEP, _LEAST_REACH)

    @property
    def costs(self) -> Float[np.ndarray, "2 widths"]:
        """Joules for a hover and for a move, by width."""
        sensing = [self.config.sensing_j(width) for width in self.config.widths]
        return np.add.outer([self.config.hover_j, self.config.move_j], sensing)

    def start(
        self, site: Site, no_fly: Bool[Array, "rows cols"], cell: Int[Array, " 2"], spare: int = 0
    ) -> SurveyState:
        """Take off.

        Args:
            site: what is known of the place.
            no_fly: true where no move may enter or cross.
            cell: from where.
            spare: rows to keep for readings from earlier flights.

        Returns:
            The state before the first slot.
        """
        config = self.config
        lattice, node, zero = make_lattice(site.valid, no_fly, cell, config.step), cell // config.step, jnp.int32(0)
        entries = (*lattice.useful.shape, config.bands)
        state = SurveyState(
            lattice=lattice,
            node=node,
            slot=zero,
            taken=jnp.zeros((2, len(config.widths)), jnp.int32),
            width=zero,
            measurements=Measurements.empty(config.horizon + spare, config.bands),
            visits=jnp.zeros(entries, jnp.int32),
            ensemble=self._blank_ensemble(site),
            uncertainty=jnp.broadcast_to(self._blind_uncertainty(lattice, jnp.zeros(entries[:2], bool)), entries),
            search=Search(jnp.full(2, jnp.inf, jnp.float32), zero),
            target=Target(node, zero, lattice.to_home),
        )
        return self.retarget(state)

    def remap(self, state: SurveyState, site: Site, measurements: Measurements) -> SurveyState:
        """Replace all readings, and map them from scratch.

        Args:
            state: what is on board.
            site: what is known of the place.
            measurements: the new ones, in a table of the same size.

        Returns:
            The state with their map and a new target.
        """
        blank = self._blank_ensemble(site)
        return self.retarget(self._mapped(state._replace(measurements=measurements, ensemble=blank), self.method))

    def energy(self, state: SurveyState) -> Float[Array, ""]:
        """What the flight has taken.

        Args:
            state: what is on board.

        Returns:
            Joules.
        """
        return (state.taken * self.costs).sum()

    def action_mask(self, state: SurveyState) -> Bool[Array, "5 widths"]:
        """What breaks no rule.

        Args:
            state: what is on board.

        Returns:
            True for such moves and widths. All false once the survey is over.
        """
        config, lattice = self.config, state.lattice
        homeward = around(lattice.to_home, state.node)[:, None] * config.return_home
        needed = self.costs[np.minimum(np.arange(len(MOVES)), 1)] + homeward * self.costs[1].min()
        affordable = self.energy(state) + needed <= config.energy_j + _ROUNDING_J
        in_time = state.slot + homeward < config.horizon
        return lattice.legal[:, state.node[0], state.node[1], None] & affordable & in_time

    def done(self, state: SurveyState) -> Bool[Array, ""]:
        """Whether the survey is over.

        Args:
            state: what is on board.

        Returns:
            True once no action is allowed.
        """
        return ~self.action_mask(state).any()

    def decode(self, state: SurveyState, index: Int[Array, ""]) -> Action:
        """The paper's action from its number.

        Args:
            state: what is on board.
            index: ``move · len(widths) + width``.

        Returns:
            That move and width, sensing about the target's band.
        """
        move, width = jnp.divmod(index, len(self.config.widths))
        return Action(move, width, state.target.band)

    def order(self, state: SurveyState, action: Action) -> tuple[Int[Array, " 2"], Bool[Array, " bands"]]:
        """What an action asks of the drone.

        Args:
            state: what is on board.
            action: what to do.

        Returns:
            The cell that it flies to, and true in the bands that it senses there.
        """
        window = band_window(action.band, jnp.array(self.config.widths)[action.width], self.config.bands)
        return state.lattice.cell(state.node + jnp.asarray(MOVES)[action.move]), window

    def record(
        self,
        state: SurveyState,
        action: Action,
        values: Float[Array, " bands"],
        sensed: Bool[Array, " bands"],
        at: Float[Array, " 2"] | None = None,
    ) -> SurveyState:
        """Carry out an action and store its reading. A forbidden one changes nothing.

        Args:
            state: what is on board.
            action: what to do.
            values: what was read in each band.
            sensed: the bands in which something was.
            at: where, if not at the action's cell.

        Returns:
            The state, with its map as it was.
        """
        allowed = self.action_mask(state)[action.move, action.width]
        allowed &= (action.move >= 0) & (action.move < len(MOVES))
        (cell, window), node = self.order(state, action), state.node + allowed * jnp.asarray(MOVES)[action.move]
        at = cell.astype(jnp.float32) if at is None else at
        row = Measurements(at, jnp.where(sensed, values, 0), sensed, sensed.any(), sensed * 1.0)
        place = jnp.where(allowed, state.slot, len(state.measurements.cells))
        return state._replace(
            node=node,
            slot=state.slot + allowed,
            taken=state.taken.at[jnp.minimum(action.move, 1), action.width].add(allowed.astype(jnp.int32)),
            width=jnp.where(allowed, action.width, state.width),
            measurements=jax.tree.map(
                lambda table, new: table.at[place].set(new, mode="drop"), state.measurements, row
            ),
            visits=state.visits.at[node[0], node[1]].add((window & allowed).astype(jnp.int32)),
        )

    def refresh(self, state: SurveyState) -> SurveyState:
        """Take the new readings, if there are any, into the map and its uncertainty.

        Args:
            state: what is on board.

        Returns:
            The state.
        """
        span = self.config.step * (self.config.update_every - 1)
        method = self.method.for_flight(span, self.reach * max(self.method.members))
        return when(between_stages(state.measurements.fresh).any(), lambda: self._mapped(state, method), state)

    @stage()
    def retarget(self, state: SurveyState, slots: Int[Array, ""] | None = None) -> SurveyState:
        """Choose a new target after a map update, and when the old one is reached.

        Args:
            state: what is on board.
            slots: under ``vmap``, the unbatched count of those flown. The search for paths, which goes on for as long
                as the slowest member's, is then made only at updates.

        Returns:
            The state.
        """

        def choose(distances: Callable[[Array, Node], Array]) -> Target:
            where = state.lattice, state.node, state.search.global_left > 0
            return select_target(state.uncertainty, state.visits, *where, self.config, distances)

        def between_updates() -> Target:
            reached = (state.node == state.target.node).all()
            return jax.lax.cond(reached, lambda: choose(near_distances), lambda: state.target)

        due = self.config.is_due(state.slot if slots is None else slots)
        return state._replace(target=jax.lax.cond(due, lambda: choose(path_distances), between_updates))

    def estimate(self, state: SurveyState) -> Factors:
        """Read the map out.

        Args:
            state: what is on board.

        Returns:
            The ensemble's mean as of the last update.
        """
        return ensemble_mean(self.method, state.ensemble)

    @stage()
    def _blank_ensemble(self, site: Site) -> Ensemble:
        return init_ensemble(self.method, site, self.config.bands, self.reach)

    def _blind_uncertainty(self, lattice: Lattice, visited: Bool[Array, "node_rows node_cols"]) -> Array:
        """Before any signal is heard: what is unvisited and far from home. The paper's members all agree then."""
        remoteness = 1.0 + jnp.minimum(lattice.to_home, sum(visited.shape))
        return jnp.where(visited | self.config.paper, 0, remoteness)[..., None]

    def _mapped(self, state: SurveyState, method: Reconstructor) -> SurveyState:
        return self._ranked(state, method, update_ensemble(method, state.ensemble, state.measurements))

    @stage()
    def _ranked(self, state: SurveyState, method: Reconstructor, ensemble: Ensemble) -> SurveyState:
        """The state with a new map, and the uncertainty by which targets are ranked."""
        readings, lattice = state.measurements, state.lattice
        ranking = method.replace(error_weights=self.config.target_terms)
        uncertainty = map_variance(ranking, ensemble, readings, lattice.axes, self.reach) * lattice.useful[..., None]
        uncertainty = blur(uncertainty, self.config.target_blur)
        blind = self._blind_uncertainty(lattice, state.visits.any(-1))
        uncertainty = jnp.where(readings.values.any(), uncertainty, blind)
        return state._replace(
            measurements=readings._replace(fresh=jnp.zeros_like(readings.fresh)),
            ensemble=ensemble,
            uncertainty=uncertainty,
            search=state.search.after_update((uncertainty.mean(-1) * lattice.useful).mean(), self.config),
        )
