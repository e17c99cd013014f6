"""A trained actor as a planner."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from specarto_jax.policy.networks import Actor, masked_policy
from specarto_jax.storage import archives
from specarto_jax.storage.files import ASSETS
from specarto_jax.survey import Action, Planner, Surveyor, SurveyState, observe
from specarto_jax.survey.lattice import MOVES
from specarto_jax.types import static

_KIND = "policy weights"


class PolicyPlanner(Planner):
    """Takes the actor's likeliest action, or with ``sample`` draws one as in training."""

    params: Any = None
    sample: bool = static(False)

    def act(self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray) -> tuple[Action, Any]:
        observation = observe(surveyor, state)
        *hidden, actions = (len(self.params[f"Dense_{layer}"]["bias"]) for layer in range(len(self.params) - 1))
        logits = jnp.asarray(Actor(actions, tuple(hidden)).apply({"params": self.params}, observation.features))
        # Under another set of widths, each takes the logit of the trained width of like rank.
        trained, widths = actions // len(MOVES), len(surveyor.config.widths)
        logits = logits.reshape(len(MOVES), trained)[
            :, jnp.round(jnp.linspace(trained - 1, 0, widths)[::-1]).astype(int)
        ]
        policy = masked_policy(logits.ravel(), observation.action_mask)
        return surveyor.decode(state, policy.sample(seed=key) if self.sample else policy.mode()), memory

    def save(self, path: Path, **notes: Any) -> None:
        archives.save(path, _KIND, self.params, **notes)

    @classmethod
    def load(cls, path: Path | str = ASSETS / "policy.npz") -> PolicyPlanner:
        """Trained weights: the shipped ones by default."""
        return cls(archives.nested(archives.load(Path(path), _KIND)[0]))
