import pytest

from specarto_jax.missions import planning


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(planning, "_PLANNER", planning._PLANNER.replace(first_rounds=150))
