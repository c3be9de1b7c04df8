"""Random modules and policies against PyTorch and stable-baselines3 themselves. They need the extra `trained`."""

from itertools import pairwise

import numpy as np
import pytest

import polymarch as pm

pytestmark = pytest.mark.filterwarnings("ignore")


def smooth_modules(nn):
    plain = [nn.Tanh, nn.Sigmoid, nn.ELU, nn.SELU, nn.SiLU, nn.GELU, nn.Softplus]
    return [*plain, lambda: nn.ELU(0.5), lambda: nn.CELU(2.0), lambda: nn.GELU("tanh"), lambda: nn.Softplus(2.0)]


@pytest.mark.parametrize("opset", [14, 20])
@pytest.mark.parametrize("kind", range(11))
def test_smooth_layers_as_torch_exports_them(kind, opset):
    torch = pytest.importorskip("torch")
    torch.manual_seed(kind)
    nn, make, states = torch.nn, smooth_modules(torch.nn)[kind], 3 * torch.randn(50, 3)
    module = nn.Sequential(nn.Linear(3, 5), make(), nn.Linear(5, 4), make(), nn.Linear(4, 2)).eval()
    torch.onnx.export(module, (states[:1],), "m.onnx", opset_version=opset, dynamo=False)
    if (kind, opset) == (9, 14):  # GELU's approximation is spelled out as a cubic, which is not recognised
        with pytest.raises(pm.InputError, match="Mul in node"):
            pm.load_network("m.onnx")
    else:
        np.testing.assert_allclose(pm.load_network("m.onnx")(states), module(states).detach(), atol=1e-5)


def random_module(random, nn):
    """A module, its number of inputs, and whether all its activations are supported."""
    widths, layers = random.choice([1, 2, 3, 5], random.integers(2, 8)).tolist(), []
    kinds = [nn.ReLU, nn.ReLU, nn.ReLU6, nn.Hardsigmoid, nn.Identity, nn.Dropout, nn.Flatten, nn.PReLU]
    kinds += [lambda: nn.LeakyReLU(0.3), lambda: nn.Hardtanh(-0.2, 0.7), lambda: nn.Softshrink(0.1)]
    if random.random() < 0.5:
        kinds = [nn.ReLU, *smooth_modules(nn)]
    for before, after in pairwise(widths):
        block = [nn.Linear(before, after, bias=random.random() < 0.8)]
        block += [nn.BatchNorm1d(after, eps=0.01, affine=random.random() < 0.7)] * (random.random() < 0.3)
        block += [kinds[random.integers(len(kinds))]()]
        layers += [nn.Sequential(*block)] if random.random() < 0.3 else block
    is_strange = random.random() < 0.1
    layers += [nn.Mish(), nn.Linear(widths[-1], 2)] * is_strange
    layers += [[], [], [nn.Tanh()], [nn.Sigmoid()], [nn.Softmax(-1)]][random.integers(5)]
    return nn.Sequential(*layers), widths[0], not is_strange


@pytest.mark.parametrize("seed", range(60))
def test_whole_modules(seed):
    torch, random = pytest.importorskip("torch"), np.random.default_rng(seed)
    torch.manual_seed(seed)
    module, inputs, is_readable = random_module(random, torch.nn)
    module(3 * torch.randn(16, inputs))
    module.eval().to([torch.float32, torch.float64, torch.float16, torch.bfloat16][seed % 4])
    torch.save([module, {"epoch": 3, "model": module}][seed % 2], "m.pt", _use_new_zipfile_serialization=seed % 3 > 0)
    states = 3 * torch.randn(50, inputs, dtype=torch.float64)
    for read in lambda: pm.load_network("m.pt"), lambda: pm.Network.from_torch(module):
        if is_readable:
            np.testing.assert_allclose(read()(states), module.double()(states).detach(), atol=1e-7)
        else:
            with pytest.raises(pm.InputError, match="Mish"):
                read()


@pytest.mark.parametrize("seed", range(40))
def test_state_dicts(seed):
    torch, random = pytest.importorskip("torch"), np.random.default_rng(seed)
    from safetensors.torch import save_file

    torch.manual_seed(seed)
    nn, layers = torch.nn, []
    for _ in range(random.integers(1, 8)):
        orders = [nn.LeakyReLU(0.2)], [nn.LeakyReLU(0.2), nn.Dropout()]
        orders += [nn.BatchNorm1d(3), nn.LeakyReLU(0.2)], [nn.LeakyReLU(0.2), nn.BatchNorm1d(3)]
        layers += [nn.Linear(3, 3), *orders[random.integers(4)]]
    actor, critic = nn.Sequential(*layers, nn.Linear(3, 3)), nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 1))
    actor(torch.randn(16, 3))
    actor[0].weight = nn.Parameter(torch.randn(5, 7)[1:4, 1::2].T)
    both = nn.ModuleDict({"actor": actor, "critic": critic}).eval().state_dict()
    kind = [torch.float32, torch.bfloat16, torch.float8_e4m3fn][seed % 3 if seed % 4 < 3 else 0]
    both = {name: value.to(kind) if value.is_floating_point() else value for name, value in both.items()}
    path, key = ("m.safetensors", "actor") if seed % 4 == 0 else ("m.pth", "nets.actor")
    if seed % 4 == 0:
        save_file({name: value.contiguous() for name, value in both.items()}, path, {"negative_slope": "0.2"})
    else:
        notes = {"negative_slope": np.float64(0.2), "optimizer": torch.optim.Adam(actor.parameters()).state_dict()}
        torch.save({"nets": both, **notes}, path, _use_new_zipfile_serialization=seed % 4 < 3)
    with pytest.raises(pm.InputError, match="several networks"):
        pm.load_network(path)
    actor.load_state_dict({name[6:]: value.double() for name, value in both.items() if name.startswith("actor")})
    states = torch.randn(50, 3, dtype=torch.float64)
    np.testing.assert_allclose(pm.load_network(path, key=key)(states), actor.double()(states).detach(), atol=1e-7)


def test_a_forward_or_a_hook_of_its_own_is_refused():
    nn = pytest.importorskip("torch").nn

    class Doubled(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    hooked = nn.Linear(1, 1)
    hooked.register_forward_hook(lambda module, inputs, output: 2 * output)
    for module in (
        Doubled(1, 1),
        nn.Sequential(Doubled(1, 1)),
        hooked,
        nn.utils.parametrizations.weight_norm(nn.Linear(1, 1)),
    ):
        with pytest.raises(pm.InputError, match=r"torch\.onnx\.export"):
            pm.Network.from_torch(module)


@pytest.mark.parametrize("seed", range(88))
def test_policies(seed):
    baselines, random = pytest.importorskip("stable_baselines3"), np.random.default_rng(seed)
    import gymnasium
    import torch
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    name = ["SAC", "TD3", "DDPG", "PPO", "A2C", "DQN", "TRPO", "TQC", "QRDQN", "ARS", "CrossQ"][seed % 11]
    algorithm = getattr(baselines, name, None) or getattr(pytest.importorskip("sb3_contrib"), name)
    is_on_policy, low = name in ("PPO", "A2C", "TRPO"), random.normal(size=random.integers(1, 4)).astype(np.float32)
    is_discrete = "DQN" in name or ((is_on_policy or name == "ARS") and random.random() < 0.25)

    class World(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(-np.inf, 50, [(3,), (2, 2)][seed % 5 == 0])
        action_space = (
            gymnasium.spaces.Discrete(3) if is_discrete else gymnasium.spaces.Box(low, low + np.float32(np.pi))
        )

        def reset(self, seed=None):
            return random.normal(3, 2, self.observation_space.shape).astype(np.float32), {}

        def step(self, action):
            return self.reset()[0], random.random(), name == "ARS", False, {}

    kind = random.choice(["", "ReLU", "ReLU", "LeakyReLU", "ReLU6", "Hardtanh", "PReLU", "ELU", "Tanh", "GELU", "SiLU"])
    widths, more = random.integers(2, 7, random.integers(0, 4)).tolist(), {}
    apart = "DQN" not in name and name != "ARS" and random.random() < 0.5
    settings = {"net_arch": {"pi": widths, "vf" if is_on_policy else "qf": [5]} if apart else widths}
    settings |= {"activation_fn": getattr(torch.nn, kind)} if kind else {}
    if name in ("SAC", "TQC", "CrossQ", "PPO", "A2C", "TRPO") and not is_discrete and random.random() < 0.6:
        more = {"use_sde": True}
        settings |= [{}, {"squash_output": True} if is_on_policy else {"clip_mean": float(random.choice([0, 0.5]))}][
            random.integers(2)
        ]
    world, is_scaled = DummyVecEnv([World]), random.random() < 0.4
    world = VecNormalize(world, clip_obs=1.5, norm_obs=random.random() < 0.8) if is_scaled else world
    more |= {"n_steps": 8} if is_on_policy else {"n_delta": 2} if name == "ARS" else {"buffer_size": 16}
    kind = "LinearPolicy" if name == "ARS" and random.random() < 0.5 else "MlpPolicy"
    if name == "ARS":
        options = [{}, {"squash_output": kind != "MlpPolicy"}, {"with_bias": kind != "MlpPolicy"}][random.integers(3)]
        settings = options | (settings if kind == "MlpPolicy" else {})
    model = algorithm(kind, world, policy_kwargs=settings, seed=seed, **more).learn(8)
    for statistic in (buffer for key, buffer in model.policy.named_buffers() if ".ra_" in key):
        statistic.uniform_(0.5, 2)
    for parameter in model.policy.parameters():
        parameter.data.normal_(0, 0.7)
    model.save("policy.zip")
    if is_scaled:
        world.save("scaling.pkl")
    states = random.normal(2, 3, (50, *World.observation_space.shape)).astype(np.float32)
    seen = world.normalize_obs(states) if is_scaled else states
    ours = pm.load_network("policy.zip", "scaling.pkl" if is_scaled else None)(states.reshape(50, -1))
    np.testing.assert_allclose(
        ours.argmax(axis=1) if is_discrete else ours, model.predict(seen, deterministic=True)[0], atol=1e-4
    )
