"""The closed loop: energy, moves, targets, the environment and its planners."""

from specarto_jax.survey.config import SurveyConfig
from specarto_jax.survey.environment import Environment, EnvState, Reward, TimeStep
from specarto_jax.survey.episode import Trace, run_episode
from specarto_jax.survey.lattice import Lattice, make_lattice
from specarto_jax.survey.observation import Observation, Sight, observe, sight
from specarto_jax.survey.planners import GreedyPlanner, LawnmowerPlanner, Planner, RandomPlanner
from specarto_jax.survey.route import RoutePlanner
from specarto_jax.survey.surveyor import Action, Surveyor, SurveyState
from specarto_jax.survey.targets import Target, frequency_score, select_target

__all__ = [
    "Action",
    "EnvState",
    "Environment",
    "GreedyPlanner",
    "Lattice",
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
    "Target",
    "TimeStep",
    "Trace",
    "frequency_score",
    "make_lattice",
    "observe",
    "run_episode",
    "select_target",
    "sight",
]
