"""The learned flight policy and its PPO trainer."""

from specarto_jax.policy.config import PRESETS, PPOConfig
from specarto_jax.policy.coverage_reward import CoverageReward
from specarto_jax.policy.coverage_task import CoverageTask
from specarto_jax.policy.networks import Actor, Critic, masked_policy
from specarto_jax.policy.objective import generalised_advantages
from specarto_jax.policy.planner import CoveragePolicy, PaperPolicy, PolicyPlanner
from specarto_jax.policy.ppo import Trainer, make_train
from specarto_jax.policy.stand_in import StandInTask
from specarto_jax.policy.task import SurveyTask, Task

__all__ = [
    "PRESETS",
    "Actor",
    "CoveragePolicy",
    "CoverageReward",
    "CoverageTask",
    "Critic",
    "PPOConfig",
    "PaperPolicy",
    "PolicyPlanner",
    "StandInTask",
    "SurveyTask",
    "Task",
    "Trainer",
    "generalised_advantages",
    "make_train",
    "masked_policy",
]
