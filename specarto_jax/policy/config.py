"""PPO's settings, with the paper's as defaults, and presets for common hardware."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple


@dataclass(frozen=True)
class PPOConfig:
    """An iteration flies one whole episode in each environment, then learns from them.

    Attributes:
        environments: in an iteration.
        iterations: in a run.
        chunk: environments on a device whose maps are updated together; it bounds the memory.
        epochs: passes over an iteration's episodes.
        minibatches: in each.
        learning_rate: Adam's.
        anneal: lower the learning rate to zero over the run.
        from_greedy: start as a noisy copy of the greedy planner, not as the random one.
        discount: γ.
        gae_lambda: λ.
        clip: ε, on the ratio of probabilities.
        value_weight: of the critic's loss.
        entropy_weight: of the bonus for it.
        last_entropy_weight: if given, the weight goes to this over the run, by equal ratios.
        largest_gradient: the norm to which each network's is clipped.
        value_scale: the critic predicts returns in this unit.
        actor: the widths of its hidden layers.
        critic: likewise.
    """

    environments: int = 16
    iterations: int = 150
    chunk: int = 1
    epochs: int = 6
    minibatches: int = 8
    learning_rate: float = 1e-4
    anneal: bool = False
    from_greedy: bool = False
    discount: float = 0.99
    gae_lambda: float = 0.95
    clip: float = 0.2
    value_weight: float = 0.5
    entropy_weight: float = 0.005
    last_entropy_weight: float | None = None
    largest_gradient: float = 0.5
    value_scale: float = 20.0
    actor: tuple[int, ...] = (256, 128, 64)
    critic: tuple[int, ...] = (512, 256, 128)

    def __post_init__(self) -> None:
        for name in ("environments", "iterations", "chunk", "epochs", "minibatches", "learning_rate"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be above zero, not {getattr(self, name)}.")


PRESETS = {
    "tiny": PPOConfig(environments=4, iterations=4, minibatches=2),
    "laptop": PPOConfig(),
    "gpu": PPOConfig(environments=8192, iterations=100, chunk=256, minibatches=40),
}
"""Settings by hardware: ``"tiny"`` for tests, ``"laptop"`` and ``"gpu"``."""


class _Sizes(NamedTuple):
    environments: int
    iterations: int
    minibatches: int
    finishing_iterations: int


# The shipped design learns on the stand-in first. The last two take the same number of gradient steps there.
_STAND_IN = {"tiny": _Sizes(4, 2, 2, 4), "laptop": _Sizes(32, 2400, 4, 60), "gpu": _Sizes(8192, 240, 40, 20)}
_FOR_COVERAGE = PPOConfig(
    epochs=2,
    learning_rate=3e-3,
    anneal=True,
    discount=0.98,
    gae_lambda=0.93,
    entropy_weight=0.04,
    last_entropy_weight=0.005,
    actor=(64, 64),
    critic=(64,),
)
_FINISHING_RATE = 2e-4  # real episodes are few, and their true error is noisy


def coverage_stages(preset: str) -> tuple[PPOConfig, PPOConfig]:
    """The shipped design's settings on the stand-in, and then on real surveys."""
    sizes, real = _STAND_IN[preset], PRESETS[preset]
    shared = replace(_FOR_COVERAGE, chunk=real.chunk, minibatches=sizes.minibatches)
    first = replace(shared, environments=sizes.environments, iterations=sizes.iterations)
    second = replace(shared, environments=real.environments, iterations=sizes.finishing_iterations)
    return first, replace(second, learning_rate=_FINISHING_RATE, entropy_weight=first.last_entropy_weight or 0.0)
