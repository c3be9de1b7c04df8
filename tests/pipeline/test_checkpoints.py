"""Checkpoints in the layouts of training libraries, and those whose layers are easy to misread, against PyTorch."""

import warnings

import numpy as np
import pytest

import polymarch as pm

torch = pytest.importorskip("torch")
nn = torch.nn
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
STATES = 8 * torch.randn(40, 3, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(1)
    with torch.no_grad():
        yield


def chain(outputs=2, activation=nn.ReLU):
    return nn.Sequential(nn.Linear(3, 5), activation(), nn.Linear(5, 5), activation(), nn.Linear(5, outputs))


def under(prefix, module):
    return {f"{prefix}.{name}": value for name, value in module.state_dict().items()}


def loaded(content, name="policy.pt", **options):
    """The network, and all that was said of it."""
    if content is not None:
        torch.save(content, name)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return pm.load_network(name, **options), " ".join(str(warning.message) for warning in said)


def assert_gives(network, expected):
    np.testing.assert_allclose(network(STATES.numpy()), expected, atol=1e-4)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_rsl_rl_with_its_normalizer(version):
    actor, critic, mean, std = chain(), chain(1), torch.randn(1, 3), torch.rand(1, 3)
    statistics = {"_mean": mean, "_var": std**2, "_std": std, "count": torch.tensor(9)}
    both = {"std": torch.ones(2)} | under("actor", actor) | under("critic", critic)
    content = {
        2: {"model_state_dict": both, "obs_norm_state_dict": statistics},
        3: {"model_state_dict": both | {f"actor_obs_normalizer.{key}": value for key, value in statistics.items()}},
        4: {
            "actor_state_dict": under("mlp", actor)
            | {f"obs_normalizer.{key}": value for key, value in statistics.items()}
            | {"distribution.std_param": torch.ones(2)},
            "critic_state_dict": under("mlp", critic),
        },
    }[version] | {"iter": 7, "infos": None}
    network, said = loaded(content, activation="relu")
    assert_gives(network, actor((STATES - mean) / (std + 0.01)))
    assert not said
    with pytest.raises(pm.InputError, match="ELU"):
        loaded(content)


def test_skrl_with_its_scaler():
    policy, mean, variance = chain(), torch.randn(3), torch.rand(3)
    scaler = {"running_mean": mean, "running_variance": variance, "current_count": torch.tensor(9.0)}
    content = {"policy": under("net", policy) | {"log_std_parameter": torch.zeros(2)}, "value": under("net", chain(1))}
    network, said = loaded(content | {"state_preprocessor": scaler}, activation="relu")
    assert_gives(network, policy(((STATES - mean) / (variance.sqrt() + 1e-8)).clip(-5, 5)))
    assert "state_preprocessor" in said


def test_cleanrl_with_its_action_scale():
    actor, scale, bias = chain(), torch.tensor([2.0, 0.5]), torch.tensor([0.0, 1.0])
    entries = {"action_scale": scale, "action_bias": bias}
    entries |= under("fc1", actor[0]) | under("fc2", actor[2]) | under("fc_mu", actor[4])
    content = entries, chain(1).state_dict(), chain(1).state_dict()
    assert_gives(loaded(content, "td3.cleanrl_model", activation="relu")[0], actor(STATES).tanh() * scale + bias)
    bare, _ = loaded(content, "td3.cleanrl_model", key="0", activation=["relu", "relu", "tanh"])
    assert_gives(bare, actor(STATES).tanh() * scale + bias)


def test_statistics_of_no_known_library_are_named():
    content = {"policy": chain().state_dict(), "obs_rms": {"mean": torch.ones(3), "var": torch.ones(3)}}
    assert "obs_rms" in loaded(content, activation="relu")[1]


@pytest.mark.parametrize("wrap", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
def test_a_layer_under_weight_norm_is_kept(wrap):
    module = chain()
    wrap(module[0])
    for parameter in module[0].parameters():
        parameter *= 1 + torch.rand_like(parameter)
    assert_gives(loaded(module.state_dict(), activation="relu")[0], module(STATES))


@pytest.mark.parametrize("tied", ["weight", "bias"])
def test_tensors_that_safetensors_saves_once(tied):
    from safetensors.torch import save_model

    module = nn.Sequential(*chain(5), nn.ReLU(), nn.Linear(5, 2))
    setattr(module[4], tied, getattr(module[2], tied))
    save_model(module, "tied.safetensors")
    assert_gives(loaded(None, "tied.safetensors", activation="relu")[0], module(STATES))


def test_a_list_of_layers_before_a_sequential_head():
    body, head = nn.ModuleList([nn.Linear(3, 3), nn.Linear(3, 3)]), chain()
    with pytest.raises(pm.InputError, match="all of its layers in their order"):
        loaded(under("layers", body) | under("head", head), activation="relu")
    network, _ = loaded(None, key="layers, head", activation="relu")
    assert_gives(network, head(body[1](body[0](STATES).relu()).relu()))


def test_the_critics_activation_does_not_pass_for_the_actors():
    actor = chain()
    content = {"actor": actor.state_dict(), "critic": chain(1).state_dict(), "critic_cfg": {"activation": "leaky_relu"}}
    network, said = loaded(content, key="actor")
    assert_gives(network, actor(STATES))
    assert "ReLU" in said


def test_an_archive_without_checksums():
    module = chain()
    torch.serialization.set_crc32_options(False)
    try:
        assert_gives(loaded(module.state_dict(), activation="relu")[0], module(STATES))
    finally:
        torch.serialization.set_crc32_options(True)


def test_a_device_among_a_policys_settings_is_harmless():
    import json
    import zipfile

    from stable_baselines3 import SAC

    agent = SAC("MlpPolicy", "Pendulum-v1", policy_kwargs={"net_arch": [4]}, buffer_size=1, seed=0)
    agent.save("plain.zip")
    with zipfile.ZipFile("plain.zip") as plain, zipfile.ZipFile("agent.zip", "w") as changed:
        for name in plain.namelist():
            data = plain.read(name)
            if name == "data":
                data = json.loads(data)
                data["policy_kwargs"]["device"] = "cuda"
                data = json.dumps(data)
            changed.writestr(name, data)
    assert_gives(pm.load_network("agent.zip"), agent.predict(STATES.numpy(), deterministic=True)[0])
