"""PPO's settings, with the paper's as defaults, and presets for common hardware."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class PPOConfig:
    """An iteration flies one whole episode in each environment, then learns from them."""

    environments: int = 16
    iterations: int = 150
    chunk: int = 1  # environments on a device whose maps are updated together; it bounds the memory
    epochs: int = 6
    minibatches: int = 8
    learning_rate: float = 1e-4
    anneal: bool = False  # lower the learning rate to zero over the run
    from_greedy: bool = False  # start as a noisy copy of the greedy planner, not as the random one
    discount: float = 0.99
    gae_lambda: float = 0.95
    clip: float = 0.2
    value_weight: float = 0.5
    entropy_weight: float = 0.005
    largest_gradient: float = 0.5
    value_scale: float = 20.0  # the critic predicts returns in this unit
    actor: tuple[int, ...] = (256, 128, 64)
    critic: tuple[int, ...] = (512, 256, 128)

    def __post_init__(self) -> None:
        for name in ("environments", "iterations", "chunk", "epochs", "minibatches", "learning_rate"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be above zero, not {getattr(self, name)}.")


PRESETS = {
    "tiny": PPOConfig(environments=4, iterations=4, minibatches=2),
    "laptop": PPOConfig(),
    "gpu": PPOConfig(environments=2048, iterations=100, chunk=256, minibatches=40),
}
