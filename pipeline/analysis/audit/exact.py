"""Each region's facets derived anew from the float weights, in rational arithmetic, by cddlib."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.marching.atlas import Atlas
from pipeline.methods.verification.rational import rational
from pipeline.network.network import Network
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, unit_length


def require_cdd() -> Any:
    try:
        return importlib.import_module("cdd.gmp")
    except ImportError:
        raise InputError(
            "--exact needs pycddlib: install polymarch with its extra `exact`, which takes a C compiler and the "
            "packages libcdd-dev and libgmp-dev"
        ) from None


def wrong_facets(atlas: Atlas) -> Iterator[str]:
    cdd, network, frame, regions = require_cdd(), atlas.network, atlas.partition.frame, atlas.regions
    layers = [(rational(layer.weights), rational(layer.bias), layer.neurons) for layer in network.layers[:-1]]
    domain = rational(np.column_stack([atlas.domain.b, -atlas.domain.A]))
    embedding = np.block([[np.ones((1, 1)), np.zeros((1, frame.dimension))], [frame.origin[:, None], frame.basis]])
    for index, region in enumerate(regions):
        rows = np.vstack([domain, *_neuron_rows(layers, network, regions.patterns[index])])
        matrix = cdd.matrix_from_array([[1] + [0] * network.inputs, *rows.tolist()], rep_type=cdd.RepType.INEQUALITY)
        cdd.matrix_canonicalize(matrix)
        facets = [row for number, row in enumerate(matrix.array) if number not in matrix.lin_set and any(row[1:])]
        exact = unit_length(np.array(facets, float).reshape(-1, network.inputs + 1) @ embedding)
        stored = unit_length(np.column_stack([region.b, -region.A]) @ embedding)
        gaps = np.abs(exact[:, None] - stored).max(axis=2, initial=0.0)
        if len(matrix.lin_set) != network.inputs - frame.dimension:
            yield f"region {region.id}: in exact arithmetic its pattern has no interior"
        elif len(exact) != len(stored):
            yield f"region {region.id}: it has {len(stored)} facets, but {len(exact)} in exact arithmetic"
        elif any((gaps.min(axis=axis, initial=np.inf) > tolerance.DOUBT).any() for axis in (0, 1)):
            yield f"region {region.id}: a facet is not where exact arithmetic puts it"


def _neuron_rows(layers: list[tuple[Array, Array, int]], network: Network, pattern: Array) -> Iterator[Array]:
    """Each layer's half-spaces, as cddlib writes them: b + a·x ≥ 0."""
    inputs, bits = network.inputs, np.unpackbits(pattern, bitorder="little").astype(int)
    forms = rational(np.eye(inputs, inputs + 1, 1))
    for (weights, bias, neurons), gain, start in zip(
        layers, network.gains(pattern), 8 * network.pattern_starts, strict=False
    ):
        live = np.flatnonzero((forms != 0).any(axis=1))
        forms = weights[:, live] @ forms[live] + np.outer(bias, np.eye(1, inputs + 1, dtype=int))
        yield forms[:neurons] * (2 * bits[start : start + neurons, None] - 1).astype(object)
        forms = forms * rational(gain)[:, None]
