"""Trains the policy of the example `cart-pole`. It needs the extra `trained`, and takes a minute or two."""

from pathlib import Path

import gymnasium
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env


class Centred(gymnasium.RewardWrapper):
    """The task's own reward lets a cart drift off the track once its episode is over."""

    def reward(self, reward):
        position, _, angle, _ = self.unwrapped.state
        return reward - min(0.5 * abs(position) + 2 * abs(angle), 0.9)


torch.set_num_threads(1)
carts = make_vec_env("CartPole-v1", n_envs=8, seed=0, wrapper_class=Centred)
shape = {"net_arch": {"pi": [16], "vf": [32, 32]}}
model = PPO("MlpPolicy", carts, 1e-3, n_steps=128, batch_size=256, gamma=0.98, policy_kwargs=shape, seed=0)
model.learn(150_000)
# The schedules would hold the path of their source.
left_out = ["lr_schedule", "clip_range", "ep_info_buffer"]
model.save(Path(__file__).parents[1] / "polymarch/examples/cart-pole/policy.zip", exclude=left_out)
