"""One seeded comparison of an engine with the rational oracle."""

import numpy as np

import polymarch as pm
from tests.support import oracle
from tests.support.networks import KINDS, degenerate_layers, disguised, graph_of

DOMAINS = ("box", "box", "cut", "space", "half", "fixed", "equation")
_FAR = 10**30  # beyond every vertex of these networks


def _domain(random, shape, layers):
    """The product's domain, and the oracle's layers, box and rows."""
    inputs = layers[0][0].shape[1]
    lower, upper = np.full(inputs, -2.0), np.full(inputs, 2.0)
    if shape in ("space", "half"):
        lower[int(shape == "half") :], upper[:] = -np.inf, np.inf
        return pm.Polyhedron.box(lower, upper), layers, [int(max(x, -_FAR)) for x in lower], [_FAR] * inputs, []
    box = pm.Polyhedron.box(lower, upper)
    if shape == "cut":
        normals, offsets = random.integers(-2, 3, (2, inputs)).astype(float), random.integers(1, 3, 2).astype(float)
        return box & pm.Polyhedron(normals, offsets), layers, lower, upper, zip(normals, offsets, strict=True)
    if shape == "box" or inputs == 1:
        return box, layers, lower, upper, []
    # The last input is slope @ others + level, and the oracle gets the network with that put in.
    slope = random.integers(-2, 3, inputs - 1) / 4 * (shape == "equation")
    level, normal = random.integers(-1, 2) / 2, np.append(-slope, 1.0)
    weights, bias = layers[0]
    reduced = [(weights[:, :-1] + np.outer(weights[:, -1], slope), bias + weights[:, -1] * level), *layers[1:]]
    flat = box & pm.Polyhedron([normal, -normal], [level, -level])
    return flat, reduced, lower[:-1], upper[:-1], [(slope, 2 - level), (-slope, 2 + level)]


def check_draw(seed, engine):
    random = np.random.default_rng(seed)
    kind, inputs, shape = KINDS[seed % len(KINDS)], 1 + seed // len(KINDS) % 4, DOMAINS[random.integers(len(DOMAINS))]
    layers = degenerate_layers(random, kind, inputs)
    if kind == "parallel":  # so that putting in the last input rounds nothing
        layers[0] = (np.round(layers[0][0] * 2**40) / 2**40, layers[0][1])
    domain, *exact = _domain(random, shape, layers)
    patterns, edges = oracle.split(*exact)
    label = f"seed {seed}: {kind}, {inputs} inputs, {shape}"

    atlas = pm.enumerate_regions(pm.Network(layers), domain, engine=engine)
    assert atlas.complete, label
    assert graph_of(atlas) == (patterns, edges), label

    changed, units = disguised(random, layers)
    origin = np.zeros(inputs)  # on a facet or vertex for many kinds
    start = origin if domain.contains(origin) else None
    other = pm.enumerate_regions(
        pm.Network(changed), pm.Polyhedron(domain.A / units, domain.b), engine=engine, start=start
    )
    assert (other.complete, len(other), len(other.edges)) == (True, len(patterns), len(edges)), f"{label}, disguised"
