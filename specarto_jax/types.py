"""The pytrees that every part shares, and the one reconstructor interface."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int, Real

from specarto_jax.pytree import Pytree

Scalar = Float[Array, ""] | float
Axes = tuple[Int[Array, " rows"], Int[Array, " cols"]]  # chosen rows and columns of a grid
# GPUs multiply float32 at reduced precision unless asked, which ruins normal equations.
EXACT = jax.lax.Precision.HIGHEST
TINY = 1e-20
_FAINTEST_NEPERS = 30
NEPER_DB = 4.342945  # decibels in an e-fold of power
COVERED, Z90 = 0.9, 1.645  # the share of errors in an interval, and the standard deviations each side that hold it
GOLDEN = 0.6180339887  # its multiples spread evenly over [0, 1), however many are taken
_USUAL_CELLS_A_READING, _REACH_POWER, _REACHES = 100, 0.3, (0.25, 3.0)  # tuned on TD, from 10 to 2,000 readings


def static(default: Any) -> Any:
    """A dataclass field that is part of the compiled program rather than an argument of it."""
    return struct.field(pytree_node=False, default=default)


def energy(values: Float[Array, "readings bands"]) -> Float[Array, ""]:
    return jnp.vdot(values, values, precision=EXACT)  # a CPU takes several times as long over a sum of squares


class Measurements(NamedTuple):
    """Readings, padded to a fixed capacity with rows in which nothing is sensed.

    Attributes:
        cells: the row and column of each, which may be fractional.
        values: the paper's Γ, zero where not sensed.
        sensed: the paper's ψ.
        fresh: arrived since the last update.
        repeats: how many raw readings each value is the mean of.
    """

    cells: Float[Array, "readings 2"]
    values: Float[Array, "readings bands"]
    sensed: Bool[Array, "readings bands"]
    fresh: Bool[Array, " readings"]
    repeats: Float[Array, "readings bands"]

    @classmethod
    def empty(cls, capacity: int, bands: int) -> Measurements:
        """Room for readings.

        Args:
            capacity: how many.
            bands: how many the spectrum has.

        Returns:
            A table in which nothing is sensed.
        """
        table = jnp.zeros((capacity, bands))
        return cls(jnp.zeros((capacity, 2)), table, table > 0, jnp.zeros(capacity, bool), table)

    @property
    def used(self) -> Bool[Array, " readings"]:
        """The rows in which something is sensed."""
        return self.sensed.any(-1)

    @property
    def counts(self) -> Float[Array, " bands"]:
        """How many readings there are of each band."""
        return jnp.ones(len(self.cells)) @ self.sensed  # a CPU takes several times as long over a sum

    @property
    def level(self) -> Float[Array, ""]:
        """Root mean square of the sensed values: the unit in which methods work."""
        return jnp.sqrt(energy(self.values) / jnp.maximum(self.counts.sum(), 1) + TINY)

    def first(self, count: Array | int, fresh_from: Array | int = 0) -> Measurements:
        """As it stood earlier in a flight.

        Args:
            count: how many readings had arrived.
            fresh_from: the first of those that were new.

        Returns:
            A table of the same size, with nothing sensed in the later rows.
        """
        index = jnp.arange(len(self.cells))
        sensed = self.sensed & (index < count)[:, None]
        return Measurements(
            self.cells, jnp.where(sensed, self.values, 0), sensed, index >= fresh_from, self.repeats * sensed
        )


class Factors(NamedTuple):
    """The tensor ``Σ_r fields[r] ∘ spectra[r]``. A dense one has a field per band and identity spectra.

    Attributes:
        fields: the paper's S.
        spectra: the paper's Φ.
    """

    fields: Float[Array, "rank rows cols"]
    spectra: Float[Array, "rank bands"]

    @classmethod
    def from_dense(cls, tensor: Float[Array, "rows cols bands"]) -> Factors:
        """Any map as factors.

        Args:
            tensor: its value at each cell and band.

        Returns:
            A field for each band.
        """
        return cls(jnp.moveaxis(tensor, -1, 0), jnp.eye(tensor.shape[-1]))

    def dense(self) -> Float[Array, "rows cols bands"]:
        """The value at each cell and band."""
        return jnp.einsum("rij,rk->ijk", self.fields, self.spectra, precision=EXACT)

    def at(self, cells: Float[Array, "points 2"]) -> Float[Array, "points bands"]:
        """Read the map between cells too.

        Args:
            cells: rows and columns.

        Returns:
            Bilinear values in each band.
        """
        return jnp.einsum("rm,rk->mk", sample(self.fields, cells), self.spectra, precision=EXACT)

    def on(self, axes: Axes) -> Factors:
        """A part of the map.

        Args:
            axes: the rows and the columns, which are held at the edge.

        Returns:
            The same tensor there.
        """
        rows, cols = (jnp.clip(axis, 0, length - 1) for axis, length in zip(axes, self.fields.shape[1:]))
        return Factors(self.fields[:, rows][:, :, cols], self.spectra)

    def energy(self, mask: Bool[Array, "rows cols"]) -> Float[Array, ""]:
        """``‖mask ⊙ tensor‖²``, without forming the tensor.

        Args:
            mask: the cells that count.

        Returns:
            The sum of squares.
        """
        fields = (self.fields * mask).reshape(len(self.fields), -1)
        spatial = jnp.matmul(fields, fields.T, precision=EXACT)
        return jnp.maximum((spatial * jnp.matmul(self.spectra, self.spectra.T, precision=EXACT)).sum(), 0)


class Site(NamedTuple):
    """What is known of the place before any reading.

    Attributes:
        valid: cells that can be sampled; the rest are buildings.
        heights: building height over flight height.
    """

    valid: Bool[Array, "rows cols"]
    heights: Float[Array, "rows cols"] | None = None


class Sources(NamedTuple):
    """Emitters one by one. In decibels a field and its spectrum add; in linear power they multiply.

    Attributes:
        factors: each one's field and spectrum.
        positions: its likely row and column.
        present: whether the readings show it; the rest are blanks.
        radii: in cells, about each position.
        heard: the bands in which each shows.
    """

    factors: Factors
    positions: Float[Array, "emitters 2"]
    present: Bool[Array, " emitters"]
    radii: Float[Array, " emitters"] | None = None
    heard: Bool[Array, "emitters bands"] | None = None


class Reconstructor(Pytree):
    """A way to turn readings into a map. Subclasses are pytrees, so weights pass through ``jit`` as arguments.

    Attributes:
        members: the ``reach`` of each member of its ensemble.
        error_weights: of the terms of its error bars, if it has been calibrated.
        decibels: values are decibels above some floor, not linear power.
        prefers_decibels: it models them itself, and wants them for power that spans decades.
        capacity: beyond this many readings, neighbours are averaged first.
    """

    members: tuple[float, ...] = static((0.8, 1.0, 1.2))
    error_weights: tuple[float, ...] = static(())
    decibels: bool = static(False)
    prefers_decibels: bool = static(False)
    capacity: int = static(4096)

    # Whether it is made of the stages of ``staging``, and maps a canvas of fixed size as well as the grid within it.
    staged: ClassVar[bool] = False
    # Whether its constants are absolute, as the paper's are: for fields from 0 to 1, and kernels of so many cells.
    absolute_constants: ClassVar[bool] = False

    def reach_for(self, readings: Array | int, cells: Array | int) -> Scalar:
        """Suit the method to scattered readings.

        Args:
            readings: how many there are.
            cells: how many the map has.

        Returns:
            The ``reach`` to give ``init``.
        """
        return 1.0 if self.absolute_constants else reach_for(readings, cells)

    def for_stages(self) -> Reconstructor:
        """A quicker equivalent for use inside ``stage_by_stage``."""
        return self

    def for_flight(self, span: float, reach: float) -> Reconstructor:
        """Suit the method to a flight's updates.

        Args:
            span: the cells within which the new readings of one update lie.
            reach: the largest that a state will have.

        Returns:
            A quicker equivalent.
        """
        return self

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> Any:
        """Begin a map.

        Args:
            site: what is known of the place.
            bands: how many the spectrum has.
            reach: scales how far a reading's influence extends.

        Returns:
            The state before any reading: a pytree.
        """
        raise NotImplementedError

    def update(self, state: Any, measurements: Measurements) -> Any:
        """Take the readings in. It must be jittable.

        Args:
            state: from ``init`` or ``update``.
            measurements: every reading so far.

        Returns:
            A state of the same shapes.
        """
        raise NotImplementedError

    def factors(self, state: Any) -> Factors:
        """Read the map out.

        Args:
            state: from ``init`` or ``update``.

        Returns:
            The map that the state holds.
        """
        raise NotImplementedError

    def variance(self, state: Any) -> Factors | None:
        """Read the method's own variance out.

        Args:
            state: from ``init`` or ``update``.

        Returns:
            That of each entry of the map, or ``None`` if it has none.
        """
        return None

    def noise(self, state: Any) -> Float[Array, ""]:
        """Read the method's own estimate of the noise out.

        Args:
            state: from ``init`` or ``update``.

        Returns:
            How far one reading scatters; zero if it has no estimate.
        """
        return jnp.zeros(())

    def sources(self, state: Any) -> Sources | None:
        """Read the emitters out.

        Args:
            state: from ``init`` or ``update``.

        Returns:
            Each one's field, spectrum and place, or ``None`` if the method does not tell them apart.
        """
        return None


def sample(fields: Float[Array, "rank rows cols"], cells: Float[Array, "points 2"]) -> Float[Array, "rank points"]:
    """Bilinear values of each field at possibly fractional cells."""
    coordinates = [cells[:, 0], cells[:, 1]]
    return jax.vmap(lambda field: jax.scipy.ndimage.map_coordinates(field, coordinates, 1, mode="nearest"))(fields)


def all_cells(shape: tuple[int, ...]) -> Float[Array, "cells 2"]:
    """Row and column of every cell, in row-major order."""
    return jnp.indices(shape, jnp.float32).reshape(2, -1).T


def squared_distances(first: Real[Array, "n 2"], second: Real[Array, "m 2"]) -> Real[Array, "n m"]:
    return (first[:, :1] - second[:, 0]) ** 2 + (first[:, 1:] - second[:, 1]) ** 2


def bell(apart: Array, length: Scalar) -> Array:
    """A Gaussian of height one. Its tails stop short of denormal numbers, which are slow."""
    return jnp.exp(-jnp.minimum((apart / length) ** 2 / 2, _FAINTEST_NEPERS))


def magnitude(values: Array, axis: int | None = None) -> Array:
    """The largest size among them, or one if all are zero: a unit in which their squares cannot underflow."""
    largest = jax.lax.stop_gradient(jnp.abs(values).max(axis))
    return jnp.where(largest > 0, largest, 1)


def _with_unit_spectra(factors: Factors) -> Factors:
    sizes = magnitude(factors.spectra, 1)[:, None]
    return Factors(factors.fields * sizes[..., None], factors.spectra / sizes)


def nmse(estimate: Factors, truth: Factors, valid: Bool[Array, "rows cols"]) -> Float[Array, ""]:
    """``‖Ĥ − H‖² / ‖H‖²`` over the valid cells. It does not depend on the unit of power.

    Args:
        estimate: Ĥ.
        truth: H.
        valid: the cells that count.

    Returns:
        The normalised mean square error, as a ratio.

    Example:
        >>> truth = Factors(jnp.ones((1, 4, 4)), jnp.ones((1, 3)))
        >>> half = truth._replace(spectra=truth.spectra / 2)
        >>> float(nmse(half, truth, jnp.ones((4, 4), bool)))
        0.25
    """
    estimate, truth = _with_unit_spectra(estimate), _with_unit_spectra(truth)
    unit = magnitude(truth.fields * valid)
    estimate, truth = (each._replace(fields=each.fields / unit) for each in (estimate, truth))
    difference = Factors(
        jnp.concatenate([estimate.fields, truth.fields]), jnp.concatenate([estimate.spectra, -truth.spectra])
    )
    return difference.energy(valid) / (truth.energy(valid) + TINY)


def choose(condition: Array, when_true: Any, when_false: Any) -> Any:
    """``jnp.where`` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)


def reach_for(readings: Array | int, cells: Array | int) -> Float[Array, ""]:
    """The ``reach`` for scattered readings: 1 at one per hundred cells, and shorter as they grow denser."""
    return jnp.clip((cells / (_USUAL_CELLS_A_READING * jnp.maximum(readings, 1))) ** _REACH_POWER, *_REACHES)
