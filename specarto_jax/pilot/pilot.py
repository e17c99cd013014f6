"""``Pilot``: ask and tell over the same functions that the simulator steps."""

from __future__ import annotations

import dataclasses
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from specarto_jax.mapping import Result, checks, reconstruct
from specarto_jax.mapping.canvas import Canvas
from specarto_jax.mapping.prepare import Scaling, capacity_for, merge_neighbours, pad, with_transmitters
from specarto_jax.mapping.result import to_result
from specarto_jax.pilot import onboard
from specarto_jax.registry import default_names, get_method, get_planner
from specarto_jax.storage import archives
from specarto_jax.survey import LawnmowerPlanner, Planner, RoutePlanner, SurveyConfig, Surveyor, SurveyState
from specarto_jax.survey.lattice import MOVES
from specarto_jax.types import Measurements, Reconstructor, Site

_KIND, _VERSION = "survey", 2  # version 1 has no places, since each reading was at its cell
_HEADROOM_DB = 20.0
_LARGEST_WORKING_VALUE = 1e4
_EARLIER_ROWS = 256


class Order(NamedTuple):
    """Fly to ``cell`` and sense these consecutive ``bands``."""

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
        shape, self._decibels = checks.grid_shape(shape), checks.is_decibels(scale)
        self.config = SurveyConfig.for_bands(bands, **rules)
        checks.map_size(shape, bands)
        self._start = self._cell = checks.whole_pair("start", start)
        self._home = None if home is None else checks.whole_pair("home", home)
        self._no_fly = checks.mask("no_fly", no_fly, shape, False)
        for name, cell in (("start", self._start), ("home", self._home or self._start)):
            if not all(0 <= index < length for index, length in zip(cell, shape)):
                raise ValueError(f"{name} {cell} is off the {shape[0]} × {shape[1]} grid.")
            if self._no_fly[cell]:
                raise ValueError(f"{name} {cell} is a no-fly cell.")
        if not 0 <= spent_j <= self.config.energy_j:
            raise ValueError(f"spent_j must be from 0 to energy_j = {self.config.energy_j:g}, not {spent_j}.")
        if earlier_bins is not None and not (isinstance(earlier_bins, int) and earlier_bins >= 1):
            raise ValueError(f"earlier_bins must be a whole number of at least 1, not {earlier_bins!r}.")
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
            raise ValueError(f"seed must be a whole number from 0 to 2³² − 1, not {seed!r}.")
        self._site = Site(checks.valid_cells(valid, shape), checks.relative_heights(heights, altitude, shape))  # type: ignore[arg-type]
        self._earlier = np.zeros((0, 2)), np.zeros((0, bands))
        if readings is not None:
            self._earlier = checks.readings(*readings, shape, self._decibels)
            if self._earlier[1].shape[1] != bands:
                raise ValueError(f"The earlier readings have {self._earlier[1].shape[1]} bands, not bands = {bands}.")

        defaults = default_names(paper := self.config.paper)
        self._method = defaults[0] if method is None else method
        self._planner_choice = defaults[1] if planner is None else planner
        self._seed, self._emitters = np.uint32(seed), emitters
        self._transmitters = checks.transmitters(transmitters, shape)
        self._method_as_given = get_method(method, emitters=emitters, paper=paper).replace(decibels=self._decibels)
        reconstructor = with_transmitters(self._method_as_given.for_stages(), self._transmitters, Canvas.same(shape))
        self._surveyor, self._planner = jax.device_put(
            (Surveyor(reconstructor, self.config), get_planner(planner, paper=paper))
        )
        self._flown: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # action, place and row of each slot
        self._scaling: Scaling | None = None
        self._next: np.ndarray | None = None
        self._peak, self._asked = 0.0, False

        self._merged, self._earlier_bins = merge_neighbours(*self._earlier, earlier_bins or _EARLIER_ROWS), earlier_bins
        spare = earlier_bins or (capacity_for(len(self._merged[0])) if readings is not None else 0)
        self._state = onboard.start(self._surveyor, self._site, self._no_fly, np.array(self._start, np.int32), spare)
        self._spent_j, self._moves_spent = (
            float(spent_j),
            math.ceil(spent_j / (self._surveyor.costs[1, -1] or 1) - 1e-9),
        )
        if home is not None or spent_j:
            homeward = np.array(self._home or self._start, np.int32)
            self._state = onboard.under_way(self._state, homeward, np.int32(self._moves_spent))
        if readings is not None:
            self._peak = float(np.nanmax(self._earlier[1]))
            self._scaling = self._scaling_for(self._merged[1])
            self._state = self._remapped(self._scaling or Scaling())
        self._memory: Any = None

    @property
    def slots(self) -> int:
        """Orders carried out so far."""
        return len(self._flown)

    @property
    def energy_j(self) -> float:
        """Joules spent so far."""
        costs = self._surveyor.costs
        return float(
            sum((costs[min(move, 1), width] for (move, width, _), *_ in self._flown), self._moves_spent * costs[1, -1])
        )

    @property
    def readings(self) -> tuple[Float[np.ndarray, "readings 2"], Float[np.ndarray, "readings bands"]]:
        """Every reading so far, earlier flights first, as ``reconstruct`` and a new ``Pilot`` take them."""
        heard = [(cell, row) for _, cell, row in self._flown if not np.isnan(row).all()]
        cells, values = self._earlier
        return np.vstack([cells, *(cell for cell, _ in heard)]), np.vstack([values, *(row for _, row in heard)])

    @property
    def has_map(self) -> bool:
        """Whether ``map`` has anything to show yet."""
        return self._has_readings

    @property
    def _has_readings(self) -> bool:
        return len(self._earlier[0]) > 0 or any(not np.isnan(row).all() for _, _, row in self._flown)

    def ask(self) -> Order | None:
        """The next order, or ``None`` once energy or slots are spent. It stays the same until ``tell``."""
        move, width, _, first, done = self._decision().tolist()
        self._asked = not done
        return None if done else Order(self._cell_after(move), np.arange(first, first + self.config.widths[width]))

    def tell(self, values: ArrayLike, at: ArrayLike | None = None) -> None:
        """Report a value for each band of the last order, NaN where there is none. A refused call changes nothing.

        ``at`` is the row and column where they were read, if a drone that listens as it moves is not at the cell yet.
        """
        if not self._asked or (order := self.ask()) is None:
            raise ValueError("tell() is out of turn: call ask() first, and tell() once for each order it gives.")
        told = np.atleast_1d(checks.numbers("values", values))
        if told.shape != order.bands.shape:
            raise ValueError(
                f"tell() needs {len(order.bands)} values, one for each band ordered, not shape {told.shape}."
            )
        checks.power(told, self._decibels, self._peak)
        row = np.full(self.config.bands, np.nan)
        row[order.bands] = told
        place = None if at is None else checks.readings([at], [[0.0]], self._no_fly.shape, True)[0][0]
        self._carry_out(self._decision()[:3], row, place)

    def map(self, on_board: bool = False) -> Result:
        """The map from every reading so far. Asking for it does not change the flight.

        The one ``on_board`` is that of the last update, with earlier flights in their bins. It costs next to nothing.
        """
        if not self._has_readings:
            raise ValueError("There are no readings to map yet.")
        if not on_board and self._method_as_given.staged and len(self._merged[0]) < len(self._earlier[0]):
            # On board, earlier flights are held in bins. The map has room for all their readings.
            shape, grids, scale = self._no_fly.shape, self._grids(), self._settings()["scale"]
            known = {key: grids[key] for key in ("heights", "altitude", "transmitters")}
            return reconstruct(*self.readings, shape, grids["valid"], scale, self._method_as_given, **known)
        pending = not on_board and not self.config.is_due(self.slots)
        state = onboard.refresh(self._surveyor, self._state) if pending else self._state
        summary, canvas = onboard.summary(self._surveyor, state), Canvas.same(self._no_fly.shape)
        return to_result(summary, self._scaling or Scaling(), canvas, self.config.bands)

    def plan(self) -> tuple[list[Order], Float[np.ndarray, "rows cols"]]:
        """Every order of the flight in advance, and the share of each cell's ``std`` expected to be left after it."""
        if self._flown or not isinstance(self._planner, RoutePlanner | LawnmowerPlanner):
            raise ValueError(
                "plan() needs the route or lawnmower planner, before the first tell(). The others steer by readings."
            )
        planner = self._planner.replace(rounds=0) if isinstance(self._planner, RoutePlanner) else self._planner
        readings, slots = jax.device_get(onboard.plan(self._surveyor, planner, self._state))
        cells = readings.cells[:slots].astype(int).tolist()
        orders = [Order((row, col), np.flatnonzero(sensed)) for (row, col), sensed in zip(cells, readings.sensed)]
        return orders, self.std_share_after(readings.cells[:slots])

    def std_share_after(self, cells: ArrayLike) -> Float[np.ndarray, "rows cols"]:
        """The share of each cell's ``std`` expected to be left after further readings at these rows and columns."""
        places = checks.numbers("cells", cells).reshape(-1, 2)
        ones = np.ones((len(places), self.config.bands))
        further = pad(places, ones, ones, max(len(places), self.config.horizon))
        return np.asarray(onboard.std_share(self._surveyor, self._state, further, self._no_fly.shape))

    def with_new_battery(self, start: tuple[int, int] | None = None, **rules: Any) -> Pilot:
        """A pilot for the next flight that knows all this one has read. It takes off at home, or at ``start``."""
        readings = self.readings if self._has_readings else None
        take_off: dict[str, Any] = {
            "start": self._home or self._start if start is None else start,
            "home": None,
            "spent_j": 0.0,
        }
        settings = self._settings() | take_off | rules
        return Pilot(**settings, method=self._method, planner=self._planner_choice, readings=readings, **self._grids())

    def save(self, path: Path | str) -> None:
        """Write the survey so far, whole or not at all. It holds readings and orders, not a method's inner state."""
        names = {"method": self._method, "planner": self._planner_choice}
        arrays = {
            **{name: grid for name, grid in self._grids().items() if name != "altitude"},
            "earlier_cells": self._earlier[0],
            "earlier_values": self._earlier[1],
            "actions": np.array([action for action, _, _ in self._flown], np.int32).reshape(-1, 3),
            "places": np.array([place for _, place, _ in self._flown]).reshape(-1, 2),
            "rows": np.array([row for _, _, row in self._flown]).reshape(-1, self.config.bands),
        }
        settings = json.loads(json.dumps(self._settings(), default=lambda number: number.item()))
        named = {key: name if isinstance(name, str) else None for key, name in names.items()}
        archives.save(Path(path), _KIND, arrays, version=_VERSION, settings=settings, asked=self._asked, **named)

    @classmethod
    def load(
        cls, path: Path | str, method: str | Reconstructor | None = None, planner: str | Planner | None = None
    ) -> Pilot:
        """Go on with a saved survey. Pass ``method`` or ``planner`` to change it, or if it was your own."""
        arrays, header = archives.load(Path(path), _KIND, _VERSION)
        chosen = {"method": method or header["method"], "planner": planner or header["planner"]}
        for key, choice in chosen.items():
            if choice is None:
                raise ValueError(f"{path} was flown with a {key} object, which a file cannot hold. Pass it as {key}=.")
        actions, rows, cells, values = (arrays.pop(k) for k in ("actions", "rows", "earlier_cells", "earlier_values"))
        earlier, places = (cells, values) if len(cells) else None, arrays.pop("places", [None] * len(rows))
        pilot = cls(**header["settings"], **chosen, **arrays, altitude=1.0, readings=earlier)  # type: ignore[arg-type]
        for action, row, place in zip(actions, rows, places):
            pilot._decision()
            pilot._carry_out(action, row, place)
        pilot._asked = header["asked"]
        return pilot

    def _settings(self) -> dict[str, Any]:
        scale = "db" if self._decibels else "linear"
        own = {"shape": self._no_fly.shape, "start": self._start, "seed": int(self._seed), "emitters": self._emitters}
        own |= {"home": self._home, "spent_j": self._spent_j, "earlier_bins": self._earlier_bins}
        return {**own, "scale": scale, **dataclasses.asdict(self.config)}

    def _grids(self) -> dict[str, Any]:
        site = {"valid": self._site.valid, "no_fly": self._no_fly, "heights": self._site.heights, "altitude": 1.0}
        return {**site, "transmitters": self._transmitters}

    def _decision(self) -> Int[np.ndarray, " 5"]:
        if self._next is None:
            system = self._surveyor, self._planner, self._state
            memory = self._memory if self._flown else onboard.first_memory(*system)
            state, self._memory, decision = onboard.decide(*system, memory, self._seed)
            self._state = state._replace(ensemble=self._state.ensemble)
            self._next = np.asarray(decision)
        return self._next

    def _cell_after(self, move: int) -> tuple[int, int]:
        row, col = (self._cell + self.config.step * MOVES[move]).tolist()
        return row, col

    def _scaling_for(self, values: np.ndarray) -> Scaling | None:
        """``None`` while the values say nothing of their unit."""
        known = not np.isnan(values).all() and (self._decibels or np.nan_to_num(values).any())
        return (
            Scaling.of(values, self._decibels, _HEADROOM_DB, self._method_as_given.absolute_constants)
            if known
            else None
        )

    def _remapped(self, scaling: Scaling) -> SurveyState:
        """The state with every reading taken in afresh under ``scaling``."""
        return onboard.remap(self._surveyor, self._state, self._site, self._measurements(scaling))

    def _measurements(self, scaling: Scaling) -> Measurements:
        rows = np.array([row for _, _, row in self._flown]).reshape(-1, self.config.bands)
        cells = np.array([cell for _, cell, _ in self._flown]).reshape(-1, 2)
        spare = len(self._state.measurements.cells) - self.config.horizon
        own = pad(cells, scaling.inward(rows), ~np.isnan(rows), self.config.horizon)
        earlier = pad(self._merged[0], scaling.inward(self._merged[1]), self._merged[2], spare)
        return jax.tree.map(lambda *parts: np.concatenate(parts), own, earlier)

    def _after_slot(self, state: SurveyState, slots: int) -> SurveyState:
        """The state with its map updated, if that is due."""
        return onboard.refresh(self._surveyor, state) if self.config.is_due(slots) else state

    def _carry_out(self, action: np.ndarray, row: np.ndarray, place: np.ndarray | None) -> None:
        place = np.array(self._cell_after(action[0]) if place is None else place, float)
        scaling, state = self._scaling or self._scaling_for(row), self._state
        working = (scaling or Scaling()).inward(row)
        needs_floor = self._decibels and not self._surveyor.method.prefers_decibels
        if scaling and ((np.abs(working) > _LARGEST_WORKING_VALUE).any() or (needs_floor and (working < 0).any())):
            # The first readings were no guide to this one's level.
            scaling = self._scaling_for(np.vstack([self.readings[1], row])) or scaling
            state, working = self._remapped(scaling), scaling.inward(row)
        recorded = onboard.record(self._surveyor, state, action, working.astype(np.float32), place.astype(np.float32))
        self._state, self._next = self._after_slot(recorded._replace(ensemble=state.ensemble), self.slots + 1), None
        self._cell, self._scaling, self._asked = self._cell_after(action[0]), scaling, False
        self._peak = float(np.fmax.reduce(row, initial=self._peak))
        self._flown.append((action, place, row))
