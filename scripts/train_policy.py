"""Trains the policy of the example `swing-up`. It needs the extra `trained`, and takes a few minutes."""

from pathlib import Path

import torch
from stable_baselines3 import SAC

torch.set_num_threads(1)
model = SAC(
    "MlpPolicy",
    "Pendulum-v1",
    learning_rate=3e-3,
    batch_size=128,
    policy_kwargs={"net_arch": {"pi": [16, 16], "qf": [48, 48]}},
    seed=0,
)
model.learn(14_000)
# The optimisers are not needed, and the schedule would hold the path of its source.
left_out = ["actor.optimizer", "critic.optimizer", "ent_coef_optimizer", "lr_schedule", "ep_info_buffer"]
model.save(Path(__file__).parents[1] / "polymarch/examples/swing-up/policy.zip", exclude=left_out)
