"""The closed loop: energy, moves, targets, the environment and its planners."""

from specarto_jax.survey.config import SurveyConfig
from specarto_jax.survey.environment import Environment, EnvState, Reward, TimeStep
from specarto_jax.survey.episode import Trace, run_episode
from specarto_jax.survey.observation import Observation, Sight, observe, sight
from specarto_jax.survey.planners import GreedyPlanner, LawnmowerPlanner, Planner, RandomPlanner
from specarto_jax.survey.route import RoutePlanner
from specarto_jax.survey.surveyor import Action, Surveyor, SurveyState

__all__ = [
    "Action",
    "EnvState",
    "Environment",
    "GreedyPlanner",
    "LawnmowerPlanner",
    "Observation",
    "Planner",
    "RandomPlanner",
    "Reward",
    "RoutePlanner",
    "Sight",
    "SurveyConfig",
    "SurveyState",
    "Surveyor",
    "TimeStep",
    "Trace",
    "observe",
    "run_episode",
    "sight",
]
