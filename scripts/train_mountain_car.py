"""Trains the policy of the example `mountain-car`. It needs the extra `trained`, and takes a minute or two."""

from pathlib import Path

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

torch.set_num_threads(1)
cars = VecNormalize(make_vec_env("MountainCar-v0", n_envs=16, seed=0))
shape = {"net_arch": {"pi": [16, 16], "vf": [32, 32]}}
model = PPO("MlpPolicy", cars, 2e-3, n_steps=16, n_epochs=4, gae_lambda=0.98, policy_kwargs=shape, seed=0)
model.learn(200_000)
# The statistics go where the RL Zoo puts them. The schedules would hold the path of their source.
folder = Path(__file__).parents[1] / "polymarch/examples/mountain-car"
(folder / "policy").mkdir(parents=True, exist_ok=True)
cars.save(folder / "policy/vecnormalize.pkl")
model.save(folder / "policy.zip", exclude=["lr_schedule", "clip_range", "ep_info_buffer"])
