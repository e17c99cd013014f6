import jax
import numpy as np
import pytest

from specarto_jax.scenes import load_bank
from specarto_jax.training.examples import decibel_example, dense_example

SIDE = 40


@pytest.fixture(scope="module")
def bank():
    return load_bank([], "train", 4, SIDE)


def drawn(example, bank):
    return jax.jit(jax.vmap(example, (0, None)))(jax.random.split(jax.random.key(0), 24), bank)


@pytest.mark.slow
def test_dense_examples_have_a_reading_for_every_ten_to_twenty_five_cells(bank):
    cells_a_reading = SIDE**2 / drawn(dense_example, bank)[1].sensed.any(-1).sum(-1)
    assert cells_a_reading.min() == 10 and 15 < cells_a_reading.max() <= 25


def test_decibel_examples_are_one_to_three_emitters_over_a_floor_read_with_a_few_decibels_of_noise(bank):
    scenes, readings = jax.device_get(drawn(decibel_example, bank))
    ranks = set()
    for levels, cells, values, sensed in zip(scenes.truth.fields, *readings[:3]):
        rows, cols = cells.astype(int).T
        assert levels.min() >= 10 and 0.4 < (values - levels[:, rows, cols].T)[sensed].std() < 4.6
        power = 10 ** (levels.astype(float).reshape(len(levels), -1) / 10)
        sizes = np.linalg.svd(np.diff(power, axis=0), compute_uv=False)  # the floor is the same in every band
        ranks.add(int((sizes > 1e-5 * sizes[0]).sum()))
    assert ranks == {1, 2, 3}
