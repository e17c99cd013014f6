"""A ``Pilot`` for a drone that is moving: its orders never wait for the map."""

from __future__ import annotations

from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import numpy as np

from specarto_jax.mapping.prepare import Scaling
from specarto_jax.pilot import onboard
from specarto_jax.pilot.pilot import Pilot
from specarto_jax.survey import SurveyState
from specarto_jax.uncertainty import Ensemble


class _Refit(NamedTuple):
    state: Future[SurveyState]
    readings: np.ndarray  # true in the rows that it takes in


class PunctualPilot(Pilot):
    """Refits the map at every update. It runs the programs that a ``PromptPilot`` does, in the calling thread."""

    @property
    def _lets_map_wait(self) -> bool:
        return False


class PromptPilot(PunctualPilot):
    """``mapper`` refits the map while the move before each update is flown, so the route is one reading behind.

    A refit that is late is taken over when it ends, and none begins meanwhile. So it is for staged methods alone:
    those that only add the new readings to their map may skip none.

    ``before`` is a pilot on the same grid that knew the same readings. Its map steers until the first fit has ended.
    """

    def __init__(self, mapper: Executor, before: Pilot | None = None, **settings: Any) -> None:
        self._mapper, self._fitted = mapper, False
        self._refit: _Refit | None = None
        self._borrowed: Ensemble | None = before._state.ensemble if before and before.has_map else None
        super().__init__(**settings)

    @property
    def has_map(self) -> bool:
        return self._fitted

    def _after_slot(self, state: SurveyState, slots: int) -> SurveyState:
        if self._refit is not None and self._refit.state.done():
            state, self._refit, self._fitted = _with_map(state, self._refit), None, True
        fresh = np.asarray(state.measurements.fresh)
        if self._refit is None and self.config.is_due(slots + 1) and fresh.any():
            self._refit = _Refit(self._mapper.submit(onboard.refresh, self._surveyor, state), fresh)
        return state

    def _remapped(self, scaling: Scaling) -> SurveyState:
        """This queues behind any refit under way, whose result is dropped, since it is on the old scale."""
        readings, borrowed = self._logbook.measurements(scaling), self._borrowed
        remapping = self._mapper.submit(onboard.remap, self._surveyor, self._state, self._briefing.site, readings)
        self._refit, self._borrowed = None, None
        if borrowed is None:
            self._fitted = True
            return remapping.result()
        self._refit = _Refit(remapping, none := np.zeros_like(readings.fresh))
        taken_in = jax.device_put(readings)._replace(fresh=jax.device_put(none))
        return self._state._replace(measurements=taken_in, ensemble=borrowed)


def _with_map(state: SurveyState, refit: _Refit) -> SurveyState:
    mapped, fresh = refit.state.result(), np.asarray(state.measurements.fresh) & ~refit.readings
    return state._replace(
        measurements=state.measurements._replace(fresh=jax.device_put(fresh)),
        ensemble=mapped.ensemble,
        uncertainty=mapped.uncertainty,
        search=mapped.search,
    )
