import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from specarto_jax.td import shrink_singular_values
from specarto_jax.td.spectrum_fit import fill_unsensed


@pytest.mark.parametrize(
    "call",
    [
        lambda: shrink_singular_values(jnp.ones((2, 2, 2)), 1.0),
        lambda: shrink_singular_values(jnp.ones((2, 2), int), 1.0),
        lambda: fill_unsensed(jnp.ones((1, 3)), jnp.ones(1, bool)),
    ],
    ids=["rank", "kind", "two arguments that disagree"],
)
def test_signatures_are_enforced(call):
    with pytest.raises(TypeCheckError):
        call()
