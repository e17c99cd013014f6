from concurrent.futures import Future

import jax
import numpy as np
import pytest
from helpers import BANDS, SHAPE, truth

from specarto_jax import Pilot
from specarto_jax.pilot.prompt import PromptPilot

pytestmark = pytest.mark.slow

LEVELS = 10 * np.log10(truth() + 1e-4)
SETTINGS = {"shape": SHAPE, "bands": BANDS, "horizon": 45, "energy_j": 1800.0, "scale": "db", "earlier_bins": 19}


class LateMapper(list):
    def submit(self, job, *arguments):
        self.append((Future(), lambda: job(*arguments)))
        return self[-1][0]

    def finish(self):
        self[-1][0].set_result(self[-1][1]())


def fly(pilot, slots):
    for _ in range(slots):
        order = pilot.ask()
        pilot.tell(LEVELS[order.cell][order.bands])
    return pilot


def assert_maps_as(prompt, plain):
    np.testing.assert_allclose(prompt.map(on_board=True).mean, plain.map().mean, atol=1e-3)


def test_it_flies_on_while_its_map_is_late_and_loses_no_reading():
    mapper = LateMapper()
    prompt = fly(PromptPilot(mapper, **SETTINGS), 9)
    assert len(mapper) == 1 and not prompt.has_map
    mapper.finish()
    assert_maps_as(fly(prompt, 1), fly(Pilot(**SETTINGS), 2))
    assert len(mapper) == 1 and fly(prompt, 1)._refit.readings.sum() == 9
    mapper.finish()
    cells, values = fly(prompt, 1).readings
    assert np.nanmedian(np.abs(prompt.map(on_board=True).mean[tuple(cells.astype(int).T)] - values)[2:11]) < 1


def test_a_further_round_steers_by_the_last_ones_map_until_it_has_its_own_and_compiles_nothing():
    mapper = LateMapper()
    first = fly(PromptPilot(mapper, **SETTINGS), 8)
    mapper.finish()
    known = fly(first, 1).readings
    plain, compiled = Pilot(**SETTINGS, readings=known), []
    plain.ask(), plain.map()
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    second = fly(PromptPilot(mapper, first, **SETTINGS, readings=known), 4)
    assert not second.has_map and not [event for event in compiled if "compile" in event]
    mapper.finish()
    assert_maps_as(fly(second, 1), plain)
    assert second._refit.readings.sum() == 5
