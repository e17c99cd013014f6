"""Means over scenes with bootstrap intervals, and Markdown tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Rows = dict[str, Any]


def decibels(errors: Any) -> Any:
    """NMSE is averaged over scenes before its logarithm is taken, as in the paper."""
    return 10 * np.log10(np.mean(errors, axis=-1))


def interval(statistic: Callable[..., Any], *samples: Any) -> tuple[float, float, float]:
    """A statistic over paired scenes, which are the last axis, and its 95 % bootstrap interval."""
    count = min(np.shape(sample)[-1] for sample in samples)
    paired = [np.asarray(sample)[..., :count] for sample in samples]
    draws = np.random.default_rng(0).integers(count, size=(2000, count))
    low, high = np.quantile(statistic(*(sample[..., draws] for sample in paired)), (0.025, 0.975))
    return float(statistic(*paired)), float(low), float(high)


def spelled(figures: tuple[float, float, float], digits: int = 1) -> str:
    return "{:.{d}f} [{:.{d}f}, {:.{d}f}]".format(*figures, d=digits)


def lead(ours: Any, theirs: Any) -> Any:
    """Decibels less error."""
    return decibels(theirs) - decibels(ours)


def reduction(ours: Any, theirs: Any) -> Any:
    """Per cent less error."""
    return 100 * (1 - np.mean(ours, axis=-1) / np.mean(theirs, axis=-1))


def verdict(figures: tuple[float, float, float], least: float = -np.inf, most: float = np.inf) -> str:
    """Of the claim that a figure lies from ``least`` to ``most``, given its interval."""
    _, low, high = figures
    if least <= low and high <= most:
        return "holds"
    return "**fails**" if high < least or low > most else "undecided"


def table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    header = list(header)
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def under(rows: Rows, prefix: str) -> Rows:
    """The rows whose label starts with ``prefix/``, without it."""
    return {label.removeprefix(f"{prefix}/"): row for label, row in rows.items() if label.startswith(f"{prefix}/")}


def groups(rows: Rows) -> list[str]:
    """The distinct first parts of the labels."""
    return list(dict.fromkeys(label.split("/")[0] for label in rows))
