"""Learning curves."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from specarto_jax.storage.files import replacing

_TITLES = {
    "return": "Return",
    "nmse_db": "Mean final NMSE (dB)",
    "stand_in_db": "Mean final error of the stand-in (dB)",
    "entropy": "Entropy",
    "kl": "KL",
}


def draw_learning_curve(history: list[dict[str, float]], path: Path) -> None:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    shown = [(name, title) for name, title in _TITLES.items() if name in history[0]]
    for axes, (name, title) in zip(figure.subplots(2, 2).flat, shown):
        axes.plot([row["episodes"] for row in history], [row[name] for row in history], marker=".")
        axes.set(title=title, xlabel="Episodes")
        axes.grid(alpha=0.3)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=90)
