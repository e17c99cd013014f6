"""The training task of the windowed design: scattered readings from a cold start, and flights from a warm one."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from specarto_jax.scenes.generator import Layout
from specarto_jax.scenes.scene import Scene
from specarto_jax.td.loop import TDState
from specarto_jax.training.examples import FLIGHT_READINGS, flight_example, scattered_example, validation_error
from specarto_jax.training.supervised import Lesson, mean_gradient
from specarto_jax.types import Factors, Measurements, reach_for
from specarto_jax.unfolded.loss import unfolding_loss
from specarto_jax.unfolded.stages import UnfoldedTD

_BATCH_READINGS, _BATCH_SPAN = 3, 8  # three slots of a flight lie within two steps of four cells
_LEAST_LOSS = 1e-5
_ENDS_EARLY = 0.015  # the chance at each update, or the pool would take off and land all together
_REACH_DRAW, _LANDING_DRAW = 9, 8  # folded into an example's key


@dataclass(frozen=True)
class UnfoldingConfig:
    """The network, the loss and the batch."""

    stages: int = 3
    channels: int = 32
    blocks: int = 3
    patch: int = 4
    only_affected: bool = True
    map_weight: float = 1.0
    field_weight: float = 0.1
    observation_weight: float = 0.05
    batch: int = 2  # of each kind of example
    flights: int = 64  # kept in progress, so that successive steps see different ones


class _Flight(NamedTuple):
    scene: Scene
    readings: Measurements
    state: TDState
    arrived: Int[Array, ""]


def replay_flight(method: UnfoldedTD, scene: Scene, readings: Measurements) -> Factors:
    """The map after a flight's readings have arrived three at a time."""
    method = method.for_flight(_BATCH_SPAN, 1.0)  # type: ignore[assignment]

    def update(state: TDState, start: Array) -> tuple[TDState, None]:
        return method.update(state, readings.first(start + _BATCH_READINGS, start)), None

    blank = method.init(scene.site, readings.values.shape[1])
    return method.factors(jax.lax.scan(update, blank, jnp.arange(0, len(readings.cells), _BATCH_READINGS))[0])


def unfolding_task(config: UnfoldingConfig, train: Layout, validation: Layout, seed: int, weights: Path) -> Lesson:
    """Each example's loss is taken in decibels, so that easy and hard scenes count alike."""
    method = UnfoldedTD(
        channels=config.channels, blocks=config.blocks, patch=config.patch, only_affected=config.only_affected
    ).initialised(jax.random.key(seed), config.stages)
    airborne = method.for_flight(_BATCH_SPAN, max(method.members))

    def loss_db(state: TDState, scene: Scene, readings: Measurements) -> Array:
        terms = config.field_weight, config.observation_weight, config.map_weight
        return 10 * jnp.log10(unfolding_loss(method.factors(state), scene, readings, *terms) + _LEAST_LOSS)

    def blank(key: PRNGKeyArray, scene: Scene, reach: Array | float) -> TDState:
        member = jax.random.uniform(key, minval=min(method.members), maxval=max(method.members))
        return method.init(scene.site, scene.truth.spectra.shape[1], reach * member)

    def take_off(key: PRNGKeyArray, bank: Layout) -> _Flight:
        scene, readings = flight_example(key, bank)
        return _Flight(scene, readings, blank(jax.random.fold_in(key, _REACH_DRAW), scene, 1.0), jnp.zeros((), int))

    def flight_loss(params: Any, flight: _Flight) -> tuple[Array, _Flight]:
        count = flight.arrived + _BATCH_READINGS
        readings = flight.readings.first(count, flight.arrived)
        state = airborne.replace(params=params).update(flight.state, readings)
        return loss_db(state, flight.scene, readings), flight._replace(state=state, arrived=count)

    def gradient(params: Any, flights: _Flight, banks: Any, key: PRNGKeyArray, step: Array) -> tuple[Array, Any, Any]:
        def scattered_loss(params: Any, key: PRNGKeyArray) -> tuple[Array, None]:
            scene, readings = scattered_example(key, banks[0])
            start = blank(jax.random.fold_in(key, _REACH_DRAW), scene, reach_for(readings.used.sum(), scene.valid.size))
            return loss_db(method.replace(params=params).update(start, readings), scene, readings), None

        def next_flight(slot_and_key: tuple[Array, PRNGKeyArray]) -> _Flight:
            slot, key = slot_and_key
            flight = jax.tree.map(lambda leaf: leaf[slot], flights)
            early = jax.random.bernoulli(jax.random.fold_in(key, _LANDING_DRAW), _ENDS_EARLY)
            landed = (flight.arrived >= FLIGHT_READINGS) | early
            return jax.lax.cond(landed, lambda: take_off(key, banks[0]), lambda: flight)

        keys = jax.random.split(key, (2, config.batch))
        slots = (step * config.batch + jnp.arange(config.batch)) % config.flights
        cold, cold_grads, _ = mean_gradient(scattered_loss, params, keys[0])
        warm, warm_grads, moved = mean_gradient(flight_loss, params, jax.lax.map(next_flight, (slots, keys[1])))
        flights = jax.tree.map(lambda pool, new: pool.at[slots].set(new), flights, moved)
        # One update changes a part of the map only, so its share of the loss is scaled back up.
        return (cold + warm) / 2, jax.tree.map(lambda a, b: a + 2 * b, cold_grads, warm_grads), flights

    def validate(params: Any, banks: Any) -> dict[str, Array]:
        trained = method.replace(params=params)

        def at_once(scene: Scene, readings: Measurements) -> Factors:
            return trained.factors(trained.update(trained.init(scene.site, readings.values.shape[1]), readings))

        flown = validation_error(lambda *case: replay_flight(trained, *case), banks[1], FLIGHT_READINGS, 8, flown=True)
        return {"scattered_db": validation_error(at_once, banks[1], 100, 6), "flown_db": flown}

    pool = jax.jit(lambda keys, bank: jax.lax.map(lambda key: take_off(key, bank), keys))
    flights = pool(jax.random.split(jax.random.key(seed + 1), config.flights), train)
    return Lesson(
        method.params,
        flights,
        (train, validation),
        gradient,
        validate,
        lambda params, notes: method.replace(params=params).save(weights, **notes),
        config,
    )
