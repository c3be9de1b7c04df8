import math

import numpy as np
import pytest
import shapely

import polymarch as pm
from pipeline.geometry.boxes import BoxIndex
from tests.support.networks import cube, random_layers

box = pm.Polyhedron.box


def union(*polyhedra):
    return pm.PolyhedralSet(polyhedra)


def random_parts(random, dimension, count):
    centers = random.uniform(-1, 1, (count, dimension))
    normals = random.normal(size=(count, 4, dimension))
    return [box(c - 0.7, c + 0.7) & pm.Polyhedron(a, a @ c + 0.5) for c, a in zip(centers, normals, strict=True)]


def inside(parts, points):
    return np.any([(points @ part.A.T <= part.b).all(axis=1) for part in parts], axis=0)


def test_a_square_less_two_opposite_quarters():
    rest = union(box([0, 0], [1, 1])) - union(box([0, 0], [0.5, 0.5]), box([0.5, 0.5], [1, 1]))
    assert rest.volume == pytest.approx(0.5)
    assert rest.contains([[0.25, 0.75], [0.75, 0.25], [0.25, 0.25], [0.75, 0.75]]).tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert (len(rest.merged()), len(rest.components())) == (2, 1)


def test_operations_on_a_segment():
    segment, square = union(box([0, 0], [0, 1])), union(box([0, 0], [1, 1]))
    assert (segment.volume, segment.is_empty, segment.lower.tolist(), segment.upper.tolist()) == (
        0,
        False,
        [0, 0],
        [0, 1],
    )
    assert segment.contains([[0, 0.5], [1e-9, 0.5], [0, 1.001]]).tolist() == [True, False, False]
    assert segment.issubset(square)
    assert (segment - square).is_empty
    assert (square - segment).volume == pytest.approx(1)
    assert not segment.contains(square.point_outside(segment))
    ends = segment - box([-1, 0.25], [1, 0.5])
    assert sorted((part.lower[1], part.upper[1]) for part in ends.components()) == [(0, 0.25), (0.5, 1)]
    touch = square & box([-1, 0], [0, 1])
    assert touch.issubset(segment) and segment.issubset(touch)
    assert len((segment | box([0, 1], [0, 2])).merged()) == 1


def test_empty_and_unbounded_sets():
    nothing, half = union(box([1], [0])), union(pm.Polyhedron([[1.0, 0.0]], [0.0]))
    assert (nothing.is_empty, nothing.volume, nothing.components(), nothing.contains([0.5])) == (True, 0, [], False)
    assert (half.volume, half.upper.tolist()) == (np.inf, [0, np.inf])
    assert (union(pm.Polyhedron.space(2)) - half).contains([[5, 1e9], [-5, 0]]).tolist() == [True, False]
    with pytest.raises(pm.InputError, match="2 dimensions"):
        half & nothing


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_operations_agree_with_points(dimension, seed):
    random = np.random.default_rng(seed)
    ones, others = random_parts(random, dimension, 4), random_parts(random, dimension, 3)
    points = random.uniform(-1.7, 1.7, (20_000, dimension))
    one, other, in_one, in_other = union(*ones), union(*others), inside(ones, points), inside(others, points)
    expected = [(one & other, in_one & in_other), (one - other, in_one & ~in_other), (one.merged(), in_one)]
    for result, members in [*expected, (one | other, in_one | in_other)]:
        np.testing.assert_array_equal(result.contains(points), members)
    assert one.volume == pytest.approx(in_one.mean() * 3.4**dimension, abs=0.012 * 3.4**dimension)
    if dimension <= 3:
        assert (one - other).volume + (one & other).volume == pytest.approx(one.volume)
    assert (one & other).issubset(one)
    if (witness := one.point_outside(other)) is not None:
        assert inside(ones, witness[None]) and not inside(others, witness[None])


@pytest.mark.parametrize("units", [(1, 1), (1e6, 1e-6)])
def test_area_and_components_agree_with_shapely(units):
    corners = np.random.default_rng(0).uniform(0, 10, (60, 2))
    ours = union(*(box(corner * units, (corner + 1) * units) for corner in corners))
    theirs = shapely.union_all(shapely.box(*corners.T, *(corners + 1).T))
    assert ours.volume == pytest.approx(theirs.area) == ours.merged().volume
    assert [part.volume for part in ours.components()] == pytest.approx(
        sorted((g.area for g in theirs.geoms), reverse=True)
    )


def test_merging_gives_back_a_cut_cube():
    pieces = union(*(box(corner, np.add(corner, 1)) for corner in np.ndindex(3, 2, 2)))
    assert (len(pieces.merged()), pieces.merged().volume) == (1, pytest.approx(12))


@pytest.mark.parametrize("count", [0, 1, 5, 300])
def test_the_index_finds_what_all_pairs_do(count):
    random = np.random.default_rng(count)
    lower, asked = random.uniform(0, 5, (count, 3)), random.uniform(0, 5, (40, 3))
    upper = np.where(random.random((count, 3)) < 0.05, np.inf, lower + 1)
    expected = np.argwhere(((lower <= asked[:, None] + 0.5) & (upper >= asked[:, None])).all(axis=2))
    found = np.column_stack(BoxIndex(lower, upper, np.ones(3)).overlapping(asked, asked + 0.5))
    assert sorted(found.tolist()) == expected.tolist()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_thousands_of_overlapping_boxes_count_once(dimension):
    random, grid = np.random.default_rng(0), np.zeros([24] * dimension, bool)
    lowers = random.integers(0, 6, (3000, dimension)) + 13 * random.integers(0, 2, (3000, 1))
    uppers = lowers + random.integers(1, 6, lowers.shape)
    for lower, upper in zip(lowers, uppers, strict=True):
        grid[tuple(map(slice, lower, upper))] = True
    boxes = pm.PolyhedralSet(map(pm.Polyhedron.box, lowers, uppers))
    assert (boxes.volume, boxes.count_components()) == (pytest.approx(grid.sum()), 2)
    rest = pm.PolyhedralSet([pm.Polyhedron.box([0] * dimension, [24] * dimension)]) - boxes
    assert rest.volume == pytest.approx((~grid).sum())
    np.testing.assert_array_equal(boxes.contains(np.argwhere(grid | ~grid) + 0.5), grid.ravel())


@pytest.mark.parametrize("seed", [38, 53, *range(6)])
def test_merging_never_changes_a_set(seed):
    random = np.random.default_rng(seed)
    layers = [(np.round(weights * 2), np.round(bias, 1)) for weights, bias in random_layers(random, [2, 9, 9, 2])]
    image = pm.forward_reach(pm.enumerate_regions(pm.Network(layers), cube(2, 2)))
    merged, points = image.merged(), random.uniform(image.lower, image.upper, (5000, 2))
    assert merged.volume == pytest.approx(image.volume, rel=1e-9)
    np.testing.assert_array_equal(merged.contains(points), image.contains(points))


@pytest.mark.parametrize("fault", [lambda parts, **_: parts[0], lambda parts, **_: shapely.box(-1, -1, 1, 1)])
def test_a_union_that_shapely_gets_wrong_is_not_used(monkeypatch, fault):
    monkeypatch.setattr(shapely, "union_all", fault)
    merged = union(box([0, 0], [1, 1]), box([1, 0], [2, 1]), box([0, 1], [1, 3])).merged()
    assert (len(merged), merged.volume) == (2, pytest.approx(4))


def test_operations_keep_track_of_the_side():
    exact, inner, outer = (union(box([0], [1])) for _ in range(3))
    inner.side, outer.side = "inner", "outer"
    results = (
        exact & exact,
        exact | inner,
        outer & outer,
        inner - outer,
        exact - inner,
        inner & outer,
        inner.components()[0],
    )
    assert [each.side for each in results] == ["exact", "inner", "outer", "inner", "outer", "unknown", "inner"]


@pytest.mark.parametrize("size", [4, 5, 6])
def test_volumes_of_many_pieces(size):
    simplex, volume = np.vstack([np.zeros(size), np.eye(size)]), 1 / math.factorial(size)
    twice = pm.PolyhedralSet([pm.Polyhedron.from_vertices(simplex + k // 2) for k in range(300)])
    estimate, error = twice.volume_estimate
    assert twice.volume is None and abs(estimate - 150 * volume) < error < 0.1 * estimate
    apart = pm.PolyhedralSet([pm.Polyhedron.from_vertices(simplex + k) for k in range(300)])
    apart.is_disjoint = True
    assert apart.volume_estimate == (pytest.approx(300 * volume), 0)


def test_operations_on_empty_open_and_exactly_fitting_sets():
    box, nothing = pm.Polyhedron.box, pm.PolyhedralSet([], 2)
    pair = pm.PolyhedralSet([box([0, 0], [1, 1]), box([1, 0], [2, 1])])
    assert next(iter(pair.pontryagin_difference(box([0, 0], [2, 1])))).vertices.tolist() == [[0, 0]]
    assert pair.pontryagin_difference(box([0, 0], [np.inf, 0])).is_empty
    assert pair.pontryagin_difference(nothing).volume == np.inf
    assert pair.minkowski_sum(nothing).is_empty and nothing.affine_map([[1, 1]]).support([1]) == -np.inf
    assert pm.Polyhedron.from_vertices(np.zeros((0, 2))).vertices.shape == (0, 2)
    assert sorted(box([0, -np.inf], [0, np.inf]).rays.tolist()) == [[0, -1], [0, 1]]
    assert pair.minkowski_sum(box([-1, -1], [1, 1])).volume == pytest.approx(12)
