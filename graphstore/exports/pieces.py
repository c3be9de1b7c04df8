"""Each region or polyhedron as named arrays, for the formats that list them one by one."""

from collections.abc import Iterator

import numpy as np

from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.spans import generators_of_each
from pipeline.marching.atlas import Atlas
from pipeline.marching.regions import Region
from pipeline.numerics.arrays import Floats

MAX_INPUTS_FOR_VERTICES = 6
SET_NAMES = ("A", "b", "vertices", "rays")
_AT_ONCE = 4096


def region_names(atlas: Atlas) -> tuple[str, ...]:
    return ("A", "b", "C", "d", *SET_NAMES[2:] * (atlas.network.inputs <= MAX_INPUTS_FOR_VERTICES))


def region_arrays(atlas: Atlas) -> Iterator[tuple[Region, dict[str, Floats]]]:
    names = region_names(atlas)
    for regions in atlas.scan():
        cells = atlas.partition.cells(regions)
        spans = generators_of_each(cells) if "rays" in names else [()] * len(regions)
        for index, (region, span) in enumerate(zip(regions, spans, strict=True)):
            yield region, dict(zip(names, (*cells.rows(index), region.C, region.d, *span), strict=True))


def set_arrays(polyhedra: Polyhedra) -> Iterator[dict[str, Floats]]:
    for start in range(0, len(polyhedra), _AT_ONCE):
        some = polyhedra.take(np.arange(start, min(start + _AT_ONCE, len(polyhedra))))
        for index, span in enumerate(generators_of_each(some)):
            yield dict(zip(SET_NAMES, (*some.rows(index), *span), strict=True))
