"""Each enumerator, made ready on a case. The work returns the number of regions that it found."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np

import polymarch as pm
from benchmarks.cases import Case

Work = Callable[[], int]
_SIDE = 64
_SAMPLE = 150
"""So many regions tell the LP engine's rate, where all would take an hour."""


def polymarch(case: Case, workers: int = 1) -> Work:
    """Regions with their rows, maps and adjacency, in the user's units, and the closing check."""
    network, lower, upper = case.load()
    next(pm.march(network, pm.Polyhedron.box(lower, upper)))
    return lambda: len(pm.enumerate_regions(network, pm.Polyhedron.box(lower, upper), workers=workers))


def arithmetic(case: Case) -> Work:
    """As many multiply-adds as the march cannot do without, as products of matrices at the processor's best rate.

    Each cell of each layer needs the next layer's forms and their values at its vertices, and each region two cuts.
    A cell is taken to have the vertices of a cube.
    """
    network, lower, upper = case.load()
    patterns = pm.enumerate_regions(network, pm.Polyhedron.box(lower, upper)).regions.patterns
    width, vertices, starts = len(lower) + 1, 2 ** len(lower), network.pattern_starts
    count = 4 * len(patterns) * vertices * width
    for number, layer in enumerate(network.layers[1:]):
        prefixes = np.ascontiguousarray(patterns[:, : starts[number + 1]]).view(f"V{starts[number + 1]}").ravel()
        cells = patterns[np.unique(prefixes, return_index=True)[1], starts[number] : starts[number + 1]]
        count += width * (len(layer.bias) * int(np.unpackbits(cells).sum()) + layer.neurons * len(cells) * vertices)
    matrix = np.ones((_SIDE, _SIDE))  # small enough for one thread and the cache
    return lambda: len([np.dot(matrix, matrix)[0, 0] for _ in range(count // _SIDE**3 + 1)])


def lp_engine(case: Case) -> Work:
    network, lower, upper = case.load()

    def work() -> int:
        counts = itertools.accumulate(map(len, pm.march(network, pm.Polyhedron.box(lower, upper), engine="lp")))
        return next((count for count in counts if count >= _SAMPLE), _SAMPLE)

    work()
    return work


def _on_unit_box(case: Case) -> list[tuple[np.ndarray, np.ndarray]]:
    network, lower, upper = case.load()
    scaling = pm.Network([(np.diag((upper - lower) / 2), (upper + lower) / 2)])
    return [(layer.weights, layer.bias) for layer in scaling.then(network).layers]


def regioncam(case: Case) -> Work:
    from regioncam import Regioncam

    layers = [
        (weights.T.astype(np.float32, order="C"), bias.astype(np.float32)) for weights, bias in _on_unit_box(case)
    ]

    def work(count: int = len(layers)) -> int:
        plane = Regioncam(1.0)
        for number, layer in enumerate(layers[:count], 1):
            plane.linear(*layer)
            if number < len(layers):
                plane.relu()
        return int(plane.num_faces)

    work(1)
    return work


def affinitree(case: Case) -> Work:
    with warnings.catch_warnings(action="ignore"):  # that PyTorch is not installed
        from affinitree import AffFunc, AffTree, Architecture, Polytope, builder

    layers = _on_unit_box(case)
    inputs = layers[0][0].shape[1]

    def work(count: int = len(layers)) -> int:
        architecture = Architecture(inputs)
        for number, (weights, bias) in enumerate(layers[:count], 1):
            architecture.linear(AffFunc.from_mats(weights, bias))
            if number < len(layers):
                architecture.relu()
        box = AffTree.from_poly(Polytope.hyperrectangle(inputs, [(-1.0, 1.0)] * inputs), AffFunc.identity(inputs), None)
        return int(builder.from_layers(architecture, box, None).num_terminals())

    work(1)
    return work
