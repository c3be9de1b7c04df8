"""Seeded networks: generic ones, and each way of not being in general position."""

from itertools import pairwise

import numpy as np

import polymarch as pm

KINDS = ("generic", "repeated", "zero", "dead", "no-bias", "ternary", "pencil", "on-wall", "pass-through", "parallel")


def random_layers(random, widths):
    return [(random.normal(size=(b, a)) / np.sqrt(a), 0.4 * random.normal(size=b)) for a, b in pairwise(widths)]


def random_network(seed, *widths):
    return pm.Network(random_layers(np.random.default_rng(seed), widths))


def cube(dimension, half=1.0):
    return pm.Polyhedron.box([-half] * dimension, [half] * dimension)


def linear(matrix, shift=None):
    return pm.Network([(matrix, np.zeros(len(matrix)) if shift is None else shift)])


def conewise(positive, negative):
    """x ↦ positive @ relu(x) + negative @ relu(-x)."""
    size = len(positive)
    return pm.Network(
        [
            (np.vstack([np.eye(size), -np.eye(size)]), np.zeros(2 * size)),
            (np.hstack([positive, negative]), np.zeros(size)),
        ]
    )


def contraction(seed, size, width=8, rate=0.6, bend=0.7):
    """A stable linear map plus a random network, with the state carried through as relu(x + 8) - 8."""
    random = np.random.default_rng(seed)
    (first, bias), (second, _) = random_layers(random, [size, width, size])
    turn = rate * np.linalg.qr(random.normal(size=(size, size)))[0]
    hidden = np.vstack([first, np.eye(size)]), np.concatenate([bias, np.full(size, 8.0)])
    shift = -bend * second @ np.maximum(bias, 0) - turn @ np.full(size, 8.0)
    return pm.Network([hidden, (np.hstack([bend * second, turn]), shift)])


def degenerate_layers(random, kind, inputs):
    """Layers for the box [-2, 2]ⁿ. All coincidences are exact in floating point, as the oracle needs."""
    width = int(random.integers(3, 8 - inputs // 2))
    widths = [inputs, *[width] * int(random.integers(1, 4 if inputs < 4 else 3)), 2]
    layers = [(np.round(w * 2**20) / 2**20, np.round(b * 2**20) / 2**20) for w, b in random_layers(random, widths)]
    weights, bias = layers[int(random.integers(len(layers) - 1))]
    first, first_bias = layers[0]
    if kind == "repeated":
        for neuron in (1, 2):
            factor = random.choice([1, -1, 3, -0.75])
            weights[neuron], bias[neuron] = factor * weights[0], factor * bias[0]
    elif kind == "zero":
        weights[:2], bias[:2] = 0, (0, random.choice([-1, 1]))
    elif kind == "dead":
        weights[:], bias[:] = -np.abs(weights), -np.abs(bias) * random.integers(2)
    elif kind == "no-bias":
        layers = [(w, 0 * b) for w, b in layers]
    elif kind == "ternary":
        layers = [tuple(random.integers(-1, 2, part.shape).astype(float) for part in layer) for layer in layers]
    elif kind == "pencil":
        mix = random.integers(-3, 4, (width - 2, 2))
        weights[2:], bias[2:] = mix @ weights[:2], mix @ bias[:2]
    elif kind == "on-wall":
        first[:2], first_bias[:2] = np.eye(inputs)[random.integers(inputs, size=2)], random.choice([-2, 2], 2)
        first[2], first_bias[2] = 1, 2 * inputs - 4 * random.integers(inputs + 1)
    elif kind == "pass-through":
        first[1], first_bias[1] = -first[0], -first_bias[0]
        for later, later_bias in layers[1:-1]:
            later[:2], later_bias[:2] = 0, 0
            later[:2, :2] = np.eye(2) if random.integers(2) else [[1, -1], [-1, 1]]
    elif kind == "parallel":
        first[1], first_bias[1] = first[0] + 2.0**-20 * random.normal(size=inputs), first_bias[0] + 2.0**-24
    return layers


def disguised(random, layers):
    """The same function with its neurons permuted and rescaled and its inputs in other units, which are returned."""
    units = 10.0 ** random.uniform(-6, 6, layers[0][0].shape[1])
    result, order, factors = [], np.arange(len(units)), units
    for depth, (weights, bias) in enumerate(layers):
        weights = (weights / factors)[:, order]
        if depth < len(layers) - 1:
            order, factors = random.permutation(len(bias)), 10.0 ** random.uniform(-6, 6, len(bias))
            weights, bias = (weights * factors[:, None])[order], (bias * factors)[order]
        result.append((weights, bias))
    return result, units


def graph_of(atlas):
    """An atlas in the oracle's terms: patterns as tuples, and edges as pairs of them."""
    gains = np.hstack([np.zeros((len(atlas), 0)), *atlas.network.gains(atlas.regions.patterns)])
    patterns = dict(zip(atlas.regions.ids.astype(str), map(tuple, (gains == 1).tolist()), strict=True))
    return set(patterns.values()), {frozenset(patterns[end] for end in edge) for edge in atlas.edges}


def polygon(sides, radius=1.0):
    """Its rows hold 6e-17 and the like where a person would type 0."""
    angles = 2 * np.pi * np.arange(sides) / sides
    return pm.Polyhedron(np.column_stack([np.cos(angles), np.sin(angles)]), np.full(sides, radius))
