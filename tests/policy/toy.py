"""A task whose best policy is known: a cue shows which of three actions pays, and a fourth that pays more is masked."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
from flax import struct

from specarto_jax.policy import PPOConfig
from specarto_jax.policy.driver import train_policy
from specarto_jax.survey import Observation, TimeStep

CONFIG = PPOConfig(
    environments=16, iterations=30, minibatches=2, learning_rate=3e-3, value_scale=1.0, actor=(16,), critic=(16,)
)


class Cues(struct.PyTreeNode):
    horizon = 6  # every episode ends after five steps

    def _timestep(self, cues, clock, reward):
        features, done = jax.nn.one_hot(cues[:, jnp.minimum(clock, 5)], 3), jnp.full(len(cues), clock >= 5)
        return TimeStep(Observation(features, (jnp.arange(4) < 3) & ~done[:, None]), features, reward, done)

    def reset(self, keys, chunk):
        cues = jax.vmap(lambda key: jax.random.randint(key, (6,), 0, 3))(keys)
        return cues, self._timestep(cues, 0, jnp.zeros(len(keys)))

    def step(self, cues, actions, clock, chunk):
        return cues, self._timestep(cues, clock + 1, (actions == cues[:, clock]) + 9.0 * (actions == 3))

    def metrics(self, cues):
        return {}


if __name__ == "__main__":
    train_policy(CONFIG, Cues(), Path(sys.argv[1]))
    print(f"{jax.device_count()} devices")
