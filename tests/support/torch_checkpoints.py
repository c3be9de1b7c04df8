"""Seeded PyTorch checkpoints as people save them: nested, tied, with buffers, extra entries and parametrisations."""

import numpy as np
import torch
from safetensors.torch import save_model
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune


class Halved(nn.Module):
    def forward(self, weight):
        return weight / 2


class Scaling(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.register_buffer("mean", torch.randn(size))
        self.register_buffer("std", torch.rand(size) + 0.5)

    def forward(self, x):
        return (x - self.mean) / self.std


class Listed(nn.Module):
    """Its activations are in `forward`, and its layers in a ModuleList or under names of their own."""

    def __init__(self, layers, activation, is_named, head):
        super().__init__()
        self.activation, self.order = activation, tuple(layers)
        if is_named:
            for number, layer in enumerate(layers, 1):
                self.add_module(f"fc{number}", layer)
        else:
            self.layers = nn.ModuleList(layers)
        self.head = head

    def forward(self, x):
        for layer in self.order:
            x = self.activation(layer(x))
        return self.head(x)


class Drawn:
    """`model` is the judge. `beyond` has words for what it does that no state dict records: a message must have one."""

    def __init__(self, seed):
        torch.manual_seed(seed)
        self.random, self.beyond, self.options = np.random.default_rng(seed), [], {}
        self.inputs, self.slope = int(self.random.integers(2, 4)), self.pick(0.0, 0.0, 0.2)
        self.model = self.network()
        self.model(torch.randn(16, self.inputs))
        self.path = self.save(self.model.eval())

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def sometimes(self, share):
        return self.random.random() < share

    def activation(self):
        return nn.LeakyReLU(self.slope) if self.slope else nn.ReLU()

    def dense(self, inputs, outputs):
        layer = nn.Linear(inputs, outputs, bias=self.sometimes(0.85))
        if self.sometimes(0.8):
            return layer
        way = self.pick(*range(8))
        if way < 2:
            (nn.utils.weight_norm, parametrizations.weight_norm)[way](layer, dim=self.pick(0, 0, 1, None))
        elif way < 4:
            (nn.utils.spectral_norm, parametrizations.spectral_norm)[way - 2](layer)
        elif way == 4:
            prune.random_unstructured(
                layer, "bias" if layer.bias is not None and self.sometimes(0.3) else "weight", 0.4
            )
        elif way == 5:
            parametrizations.orthogonal(layer)
        elif way == 6:
            parametrize.register_parametrization(layer, "weight", Halved())
        else:
            layer.register_buffer("gain", torch.tensor(2.0))
            layer.register_forward_hook(lambda module, _, output: module.gain * output)
        self.beyond += [[], ["parametrizations"], ["gain"]][(way > 4) + (way > 6)]
        for parameter in layer.parameters():
            parameter.data *= 1 + torch.rand_like(parameter)
        return layer

    def block(self, layer):
        modules = [layer, self.activation()]
        if self.sometimes(0.12):
            modules.insert(self.pick(1, 2), nn.BatchNorm1d(layer.out_features))
        elif self.sometimes(0.05):
            modules.insert(1, nn.LayerNorm(layer.out_features))
            self.beyond.append("weight")
        return modules + [nn.Dropout()] * self.sometimes(0.15)

    def network(self):
        width, depth = self.pick(4, 5), self.pick(1, 2, 3, 4)
        hidden = [self.dense(self.inputs, width)]
        if depth > 2 and self.sometimes(0.5):
            hidden += nn.Linear(width, width), nn.Linear(width, width)
            for part in self.pick(["weight"], ["bias"], ["weight", "bias"]):
                setattr(hidden[2], part, getattr(hidden[1], part))
        hidden += [self.dense(width, width) for _ in range(depth - len(hidden))]
        last, style = self.dense(width, self.pick(1, 2)), self.pick("flat", "flat", "nested", "list", "named")
        if style == "flat":
            first = [Scaling(self.inputs)] * self.sometimes(0.15)
            self.beyond += ["mean"] * len(first)
            return nn.Sequential(*first, *(module for layer in hidden for module in self.block(layer)), last)
        if style == "nested":
            return nn.Sequential(*(nn.Sequential(layer, self.activation()) for layer in hidden), nn.Sequential(last))
        head = nn.Sequential(*self.block(self.dense(width, width)), last) if self.sometimes(0.5) else last
        return Listed(hidden, self.activation(), style == "named", head)

    def save(self, actor):
        self.options["activation"] = f"leaky_relu({self.slope})" if self.slope else "relu"
        critic, holder = nn.Sequential(nn.Linear(self.inputs, 6), nn.LayerNorm(6), nn.Tanh(), nn.Linear(6, 1)), actor
        if self.sometimes(0.4):
            holder, self.options["key"] = nn.ModuleDict({"actor": actor, "critic": critic}), "actor"
            holder.log_std = nn.Parameter(torch.zeros(2))
            if self.sometimes(0.3):
                holder.input_scaling = Scaling(self.inputs)
                self.model, self.beyond = nn.Sequential(holder.input_scaling, actor), [*self.beyond, "input_scaling"]
        if self.sometimes(0.25):
            save_model(holder, "m.safetensors", {"format": "pt"})
            return "m.safetensors"
        saved = holder.state_dict() if self.sometimes(0.3) else self.with_extras(holder, critic)
        torch.serialization.set_crc32_options(self.sometimes(0.8))
        torch.save(saved, "m.pt", _use_new_zipfile_serialization=self.sometimes(0.8))
        torch.serialization.set_crc32_options(True)
        return "m.pt"

    def with_extras(self, holder, critic):
        optimizer = torch.optim.Adam(critic.parameters())
        critic(torch.ones(self.inputs)).backward()
        optimizer.step()
        saved = {"run": {"model": holder.state_dict()}, "optimizer": optimizer.state_dict(), "epoch": 3}
        saved |= {"loss": torch.tensor(0.1), "rng_state": torch.get_rng_state(), "config": {"max_grad_norm": 0.5}}
        if "key" in self.options or self.sometimes(0.4):
            self.options["key"] = f"run.model.{self.options.get('key', '')}".rstrip(".")
            saved["value"] = {"weights": critic.state_dict(), "activation": "tanh"}
        if self.sometimes(0.3):
            saved["config"]["activation"] = self.options.pop("activation")
        if self.sometimes(0.3):
            scaling, form = Scaling(self.inputs), self.pick(torch.clone, torch.Tensor.numpy, torch.Tensor.tolist)
            name = self.pick("obs_rms", "stats", "preprocessing")
            self.pick(saved, saved["run"])[name] = {"mu": form(scaling.mean), "sigma": form(scaling.std)}
            self.model, self.beyond = nn.Sequential(scaling, self.model), [*self.beyond, name]
        return saved
