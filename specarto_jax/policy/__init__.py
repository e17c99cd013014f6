"""The learned flight policy and its PPO trainer."""

from specarto_jax.policy.config import PRESETS, PPOConfig
from specarto_jax.policy.networks import Actor, Critic, masked_policy
from specarto_jax.policy.objective import generalised_advantages
from specarto_jax.policy.planner import PolicyPlanner
from specarto_jax.policy.ppo import Trainer, make_train
from specarto_jax.policy.task import SurveyTask, Task

__all__ = [
    "PRESETS",
    "Actor",
    "Critic",
    "PPOConfig",
    "PolicyPlanner",
    "SurveyTask",
    "Task",
    "Trainer",
    "generalised_advantages",
    "make_train",
    "masked_policy",
]
