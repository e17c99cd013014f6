"""A trained actor as a planner, in three designs."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from specarto_jax.policy.bearings import Bearings
from specarto_jax.policy.coverage_actor import CoverageActor
from specarto_jax.policy.networks import Actor, masked_policy
from specarto_jax.policy.view import decode
from specarto_jax.storage import archives
from specarto_jax.storage.files import ASSETS
from specarto_jax.survey import Action, Observation, Planner, Surveyor, SurveyState, observe
from specarto_jax.survey.lattice import MOVES
from specarto_jax.survey.observation import observe_as_in_paper
from specarto_jax.survey.planners import ClockedPlanner
from specarto_jax.types import static

# Version 1 names no design, since all flew to targets. In version 2 the shipped design sees no goal.
_KIND, _VERSION = "policy weights", 3


class PolicyPlanner(Planner):
    """A trained actor that flies to targets.

    Attributes:
        params: its weights.
        sample: whether it draws its actions as in training, or takes the likeliest.
    """

    design: ClassVar[str] = "targets"
    shipped: ClassVar[str] = "policy-targets.npz"

    params: Any = None
    sample: bool = static(False)

    def act(self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray) -> tuple[Action, Any]:
        observation, shortcut = self._observe(surveyor, state), "shortcut" in self.params
        layers = range(len(self.params) - shortcut)
        *hidden, actions = (len(self.params[f"Dense_{layer}"]["bias"]) for layer in layers)
        actor = Actor(actions, tuple(hidden), shortcut)
        logits = jnp.asarray(actor.apply({"params": self.params}, observation.features))
        # Under another set of widths, each takes the logit of the trained width of like rank.
        trained, widths = actions // len(MOVES), len(surveyor.config.widths)
        ranks = jnp.round(jnp.linspace(trained - 1, 0, widths)[::-1]).astype(int)
        logits = logits.reshape(len(MOVES), trained)[:, ranks]
        return surveyor.decode(state, self._choose(logits.ravel(), observation, key)), memory

    def _observe(self, surveyor: Surveyor, state: SurveyState) -> Observation:
        return observe(surveyor, state)

    def _choose(self, logits: Array, observation: Observation, key: PRNGKeyArray) -> Int[Array, ""]:
        policy = masked_policy(logits, observation.action_mask)
        return policy.sample(seed=key) if self.sample else policy.mode()

    def save(self, path: Path, **notes: Any) -> None:
        """Write the weights, with the design that they are of.

        Args:
            path: of an ``.npz`` file.
            **notes: kept in the file's header.
        """
        archives.save(path, _KIND, self.params, version=_VERSION, design=self.design, **notes)

    @classmethod
    def load(cls, path: Path | str | None = None) -> PolicyPlanner:
        """Read trained weights.

        Args:
            path: what ``save`` or training wrote. The default is those shipped for this class.

        Returns:
            The planner, in the design that the file is of.
        """
        arrays, header = archives.load(Path(path or ASSETS / cls.shipped), _KIND, _VERSION)
        design, params = header.get("design", PolicyPlanner.design), archives.nested(arrays)
        if design == CoveragePolicy.design and header["version"] == 2:
            with jax.ensure_compile_time_eval():
                params = CoverageActor.widened(params)
        return (cls if design == cls.design else DESIGNS[design])(params)


class PaperPolicy(PolicyPlanner):
    """The paper's perceptron, on the paper's observation."""

    design: ClassVar[str] = "paper"
    shipped: ClassVar[str] = "policy-paper.npz"

    def _observe(self, surveyor: Surveyor, state: SurveyState) -> Observation:
        return observe_as_in_paper(surveyor, state)


class CoveragePolicy(ClockedPlanner, PolicyPlanner):
    """The shipped design. It looks at the ground that is left to read, and chooses the band too.

    It draws its actions. Always taking the likeliest, it can fly in a loop and leave a band unread.
    """

    design: ClassVar[str] = "coverage"
    shipped: ClassVar[str] = "policy.npz"

    sample: bool = static(True)

    def init(self, surveyor: Surveyor, state: SurveyState) -> Bearings:
        return Bearings.at_start(surveyor, state)

    def act_at(
        self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray, clock: Int[Array, ""]
    ) -> tuple[Action, Bearings]:
        # A caller that keeps no memory, as the other designs allow, has the bearings worked out afresh.
        known = memory if isinstance(memory, Bearings) else self.init(surveyor, state)
        bearings = known.caught_up(surveyor, state, surveyor.config.is_due(clock))
        observation = bearings.observation(surveyor, state)
        logits = CoverageActor.of(self.params).apply({"params": self.params}, observation.features)
        action = decode(self._choose(jnp.asarray(logits), observation, key), surveyor.config)
        return action, bearings if known is memory else memory


DESIGNS = {kind.design: kind for kind in (CoveragePolicy, PolicyPlanner, PaperPolicy)}
