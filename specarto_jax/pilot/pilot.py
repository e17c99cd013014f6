"""``Pilot``: ask and tell over the same functions that the simulator steps."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from specarto_jax.mapping import Result, checks, reconstruct
from specarto_jax.mapping.canvas import Canvas
from specarto_jax.mapping.prepare import Scaling, pad, with_transmitters
from specarto_jax.mapping.result import to_result
from specarto_jax.pilot import onboard, saved
from specarto_jax.pilot.briefing import Briefing
from specarto_jax.pilot.logbook import Logbook, Slots
from specarto_jax.registry import default_names, get_method, get_planner
from specarto_jax.survey import LawnmowerPlanner, Planner, RoutePlanner, SurveyConfig, Surveyor, SurveyState
from specarto_jax.survey.lattice import MOVES
from specarto_jax.types import Reconstructor

_HEADROOM_DB = 20.0  # above the first readings, for those to come
_LARGEST_WORKING_VALUE = 1e4
_ROUNDING_MOVES = 1e-9


class Order(NamedTuple):
    """What a drone is to do in one slot.

    Attributes:
        cell: the row and column to fly to.
        bands: the consecutive ones to sense there.
    """

    cell: tuple[int, int]
    bands: Int[np.ndarray, " width"]


class Pilot:
    """Tells a drone where to fly and what to sense, and maps what it reports.

    Args:
        shape: rows and columns of the map.
        bands: how many the spectrum has.
        start: the cell of take-off.
        valid: true where a cell can be sampled. Over the rest, ``tell`` NaNs.
        no_fly: true where no move may enter or cross.
        seed: of the planner's random choices.
        method: a method's name or a ``Reconstructor``, if not the default.
        planner: a planner's name or a ``Planner``, if not the default.
        scale: ``"linear"`` or ``"db"``, for everything told and mapped.
        emitters, heights, altitude, transmitters: as for ``reconstruct``.
        readings: ``(cells, values)`` from earlier flights, as for ``reconstruct``.
        home: the cell to return to, if that is not ``start``. The nearest that moves from ``start`` reach is taken.
        spent_j: energy that is gone already. It is rounded up to whole moves.
        earlier_bins: how many bins to keep for ``readings``. Pilots that agree in this and in the rules share their
            compiled code, however many readings each has.
        **rules: fields of ``SurveyConfig``, such as ``step``, ``widths``, ``energy_j``, ``horizon``, ``return_home``.
            With ``paper=True`` the method, the planner and the targets are exactly the paper's.

    Example:
        >>> import numpy as np
        >>> import specarto_jax as sj
        >>> pilot = sj.Pilot((32, 40), bands=8, method="odu-td", horizon=45, energy_j=1800.0)
        >>> while (order := pilot.ask()) is not None:
        ...     pilot.tell(np.full(len(order.bands), 1 / (1 + np.hypot(*order.cell))))
        >>> pilot.map().mean.shape
        (32, 40, 8)
    """

    def __init__(
        self,
        shape: tuple[int, int] = (100, 100),
        bands: int = 30,
        start: tuple[int, int] = (2, 2),
        valid: ArrayLike | None = None,
        no_fly: ArrayLike | None = None,
        seed: int = 0,
        method: str | Reconstructor | None = None,
        planner: str | Planner | None = None,
        *,
        scale: str = "linear",
        emitters: int | None = None,
        heights: ArrayLike | None = None,
        altitude: float | None = None,
        readings: tuple[ArrayLike, ArrayLike] | None = None,
        transmitters: ArrayLike | None = None,
        home: tuple[int, int] | None = None,
        spent_j: float = 0.0,
        earlier_bins: int | None = None,
        **rules: Any,
    ) -> None:
        self.config = SurveyConfig.for_bands(bands, **rules)
        self._briefing = briefing = Briefing.checked(
            self.config,
            shape,
            valid=valid,
            no_fly=no_fly,
            heights=heights,
            altitude=altitude,
            transmitters=transmitters,
            start=start,
            home=home,
            scale=scale,
            seed=seed,
            emitters=emitters,
            spent_j=spent_j,
            earlier_bins=earlier_bins,
        )
        self._logbook = Logbook(briefing, readings)

        paper, (usual_method, usual_planner) = self.config.paper, default_names(self.config.paper)
        self._choices: dict[str, Any] = {"method": method or usual_method, "planner": planner or usual_planner}
        self._method = get_method(method, emitters=emitters, paper=paper).replace(decibels=briefing.decibels)
        on_board = with_transmitters(self._method.for_stages(), briefing.transmitters, Canvas.same(briefing.shape))
        self._surveyor = jax.device_put(Surveyor(on_board, self.config))
        chosen = get_planner(planner, paper=paper)
        self._planner = jax.device_put(chosen.for_stale_maps() if self._lets_map_wait else chosen)

        self._cell, self._asked, self._mapped_slots = briefing.start, False, 0
        self._next: np.ndarray | None = None
        self._memory: Any = None
        self._moves_spent = math.ceil(spent_j / (self._surveyor.costs[1, -1] or 1) - _ROUNDING_MOVES)
        self._state, self._scaling = self._at_take_off(), self._scaling_for(self._logbook.bins[1])
        if readings is not None:
            self._state = self._remapped(self._scaling or Scaling())

    @property
    def slots(self) -> int:
        """Orders carried out so far."""
        return len(self._logbook)

    @property
    def energy_j(self) -> float:
        """Joules spent so far."""
        costs, (move, width, _) = self._surveyor.costs, self._logbook.flown.actions.T
        return float(costs[np.minimum(move, 1), width].sum() + self._moves_spent * costs[1, -1])

    @property
    def readings(self) -> tuple[Float[np.ndarray, "readings 2"], Float[np.ndarray, "readings bands"]]:
        """Every reading so far, earlier flights first, as ``reconstruct`` and a new ``Pilot`` take them."""
        return self._logbook.readings

    @property
    def has_map(self) -> bool:
        """Whether ``map`` has anything to show yet."""
        return self._logbook.has_readings

    def ask(self) -> Order | None:
        """What to do next. It stays the same until ``tell``.

        Returns:
            The order, or ``None`` once energy or slots are spent.
        """
        move, width, _, first, done = self._decision().tolist()
        self._asked = not done
        return None if done else Order(self._cell_after(move), np.arange(first, first + self.config.widths[width]))

    def tell(self, values: ArrayLike, at: ArrayLike | None = None) -> None:
        """Report what the last order found. A refused call changes nothing.

        Args:
            values: one for each band ordered, NaN where there is none.
            at: the row and column where they were read, if a drone that listens as it moves is not at the cell yet.
        """
        if not self._asked or (order := self.ask()) is None:
            raise ValueError("tell() is out of turn: call ask() first, and tell() once for each order it gives.")
        told = np.atleast_1d(checks.numbers("values", values))
        if told.shape != order.bands.shape:
            raise ValueError(
                f"tell() needs {len(order.bands)} values, one for each band ordered, not shape {told.shape}."
            )
        checks.power(told, self._briefing.decibels, self._logbook.peak)
        row = np.full(self.config.bands, np.nan)
        row[order.bands] = told
        place = None if at is None else checks.readings([at], [[0.0]], self._briefing.shape, True)[0][0]
        self._carry_out(self._decision()[:3], place, row)

    def map(self, on_board: bool = False) -> Result:
        """Asking for a map does not change the flight.

        Args:
            on_board: give the one that it steers by, which costs next to nothing. That is of the last update, with
                earlier flights in their bins.

        Returns:
            The map from every reading so far.
        """
        briefing = self._briefing
        if not self._logbook.has_readings:
            raise ValueError("There are no readings to map yet.")
        if not on_board and self._method.staged and self._logbook.binned:
            known: dict[str, Any] = {
                "heights": briefing.site.heights,
                "altitude": 1.0,
                "transmitters": briefing.transmitters,
            }
            cells, values = self.readings
            return reconstruct(
                cells, values, briefing.shape, briefing.site.valid, briefing.scale, self._method, **known
            )
        state = self._state if on_board else onboard.refresh(self._surveyor, self._state)
        summary = onboard.summary(self._surveyor, state)
        return to_result(summary, self._scaling or Scaling(), Canvas.same(briefing.shape), self.config.bands)

    def plan(self) -> tuple[list[Order], Float[np.ndarray, "rows cols"]]:
        """The whole flight in advance.

        Returns:
            Every order, and the share of each cell's ``std`` that is expected to be left after them.
        """
        if self.slots or not isinstance(self._planner, RoutePlanner | LawnmowerPlanner):
            raise ValueError(
                "plan() needs the route or lawnmower planner, before the first tell(). The others steer by readings."
            )
        planner = self._planner.replace(rounds=0) if isinstance(self._planner, RoutePlanner) else self._planner
        readings, slots = jax.device_get(onboard.plan(self._surveyor, planner, self._state))
        cells = readings.cells[:slots].astype(int).tolist()
        orders = [Order((row, col), np.flatnonzero(sensed)) for (row, col), sensed in zip(cells, readings.sensed)]
        return orders, self.std_share_after(readings.cells[:slots])

    def std_share_after(self, cells: ArrayLike) -> Float[np.ndarray, "rows cols"]:
        """What further readings would gain.

        Args:
            cells: their rows and columns.

        Returns:
            The share of each cell's ``std`` that is expected to be left after them.
        """
        places = checks.numbers("cells", cells).reshape(-1, 2)
        ones = np.ones((len(places), self.config.bands))
        further = pad(places, ones, ones, max(len(places), self.config.horizon))
        return np.asarray(onboard.std_share(self._surveyor, self._state, further, self._briefing.shape))

    def with_new_battery(self, start: tuple[int, int] | None = None, **rules: Any) -> Pilot:
        """Get ready for the next flight.

        Args:
            start: the cell of take-off, if not home.
            **rules: those that change.

        Returns:
            A pilot that knows all that this one has read.
        """
        briefing = self._briefing
        take_off = {"start": briefing.home or briefing.start if start is None else start, "home": None, "spent_j": 0.0}
        arguments: dict[str, Any] = briefing.settings() | briefing.grids() | self._choices | take_off | rules
        return Pilot(**arguments, altitude=1.0, readings=self.readings if self._logbook.has_readings else None)

    def save(self, path: Path | str) -> None:
        """Write the survey so far, whole or not at all.

        Args:
            path: of an ``.npz`` file.
        """
        saved.write(Path(path), self._briefing, self._logbook, self._choices, self._asked)

    @classmethod
    def load(
        cls, path: Path | str, method: str | Reconstructor | None = None, planner: str | Planner | None = None
    ) -> Pilot:
        """Go on with a saved survey.

        Args:
            path: what ``save`` wrote.
            method: to change it, or if it was your own.
            planner: likewise.

        Returns:
            The pilot as it was.
        """
        survey = saved.read(Path(path), {"method": method, "planner": planner})
        pilot = cls(**survey.arguments)
        for slot in survey.slots:
            pilot._decision()
            pilot._carry_out(*slot)
        pilot._asked = survey.asked
        return pilot

    @property
    def _lets_map_wait(self) -> bool:
        """A staged method starts afresh at each update, so it loses nothing by skipping some."""
        return self._method.staged

    def _at_take_off(self) -> SurveyState:
        briefing = self._briefing
        start, home = (np.array(cell, np.int32) for cell in (briefing.start, briefing.home or briefing.start))
        state = onboard.start(self._surveyor, briefing.site, briefing.no_fly, start, self._logbook.spare_rows)
        if briefing.home is None and not briefing.spent_j:
            return state
        return onboard.under_way(state, home, np.int32(self._moves_spent))

    def _decision(self) -> Int[np.ndarray, " 5"]:
        if self._next is None:
            system = self._surveyor, self._planner, self._state
            memory = self._memory if self.slots else onboard.first_memory(*system)
            target, self._memory, decision = onboard.decide(*system, memory, np.uint32(self._briefing.seed))
            self._state, self._next = self._state._replace(target=target), np.asarray(decision)
        return self._next

    def _cell_after(self, move: int) -> tuple[int, int]:
        row, col = (self._cell + self.config.step * MOVES[move]).tolist()
        return row, col

    def _scaling_for(self, values: np.ndarray) -> Scaling | None:
        """``None`` while the values say nothing of their unit."""
        decibels = self._briefing.decibels
        if np.isnan(values).all() or not (decibels or np.nan_to_num(values).any()):
            return None
        return Scaling.of(values, decibels, _HEADROOM_DB, self._method.absolute_constants)

    def _outgrows(self, scaling: Scaling, row: np.ndarray) -> bool:
        """Whether the readings that gave ``scaling`` were no guide to this one's level."""
        working, needs_floor = scaling.inward(row), self._briefing.decibels and not self._method.prefers_decibels
        return bool((np.abs(working) > _LARGEST_WORKING_VALUE).any() or (needs_floor and (working < 0).any()))

    def _remapped(self, scaling: Scaling) -> SurveyState:
        """The state with every reading taken in afresh under ``scaling``."""
        return onboard.remap(self._surveyor, self._state, self._briefing.site, self._logbook.measurements(scaling))

    def _after_slot(self, state: SurveyState, slots: int) -> SurveyState:
        """The state with its map updated, if that is due."""
        can_wait = self._lets_map_wait and slots - self._mapped_slots < self._planner.stale_share * slots
        if can_wait or not self.config.is_due(slots):
            return state
        self._mapped_slots = slots
        return onboard.refresh(self._surveyor, state)

    def _carry_out(self, action: np.ndarray, place: np.ndarray | None, row: np.ndarray) -> None:
        place = np.array(self._cell_after(action[0]) if place is None else place, float)
        scaling, state = self._scaling or self._scaling_for(row), self._state
        if scaling and self._outgrows(scaling, row):
            scaling = self._scaling_for(np.vstack([self.readings[1], row])) or scaling
            state = self._remapped(scaling)
        working = (scaling or Scaling()).inward(row).astype(np.float32)
        recorded = onboard.record(self._surveyor, state, action, working, place.astype(np.float32))
        self._state, self._next = self._after_slot(recorded, self.slots + 1), None
        self._cell, self._scaling, self._asked = self._cell_after(action[0]), scaling, False
        self._logbook.add(Slots(action, place, row))
