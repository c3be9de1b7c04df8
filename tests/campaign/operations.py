"""Operations on sets, judged by closed forms and by linear programs on the vertices as they were drawn."""

import itertools

import numpy as np
import scipy.optimize

import polymarch as pm


def gap(points, rays, state):
    """The distance from a state to the span of vertices and rays, by non-negative least squares."""
    table = np.block([[points.T, rays.T], [np.full(len(points), 1e3), np.zeros(len(rays))]])
    goal = np.append(state, 1e3)
    # SciPy 1.15's nnls may stop short, and report a residual of zero that its solution does not have.
    solutions = (
        scipy.optimize.nnls(table, goal, maxiter=10_000)[0],
        scipy.optimize.lsq_linear(table, goal, (0, np.inf), method="bvls", tol=1e-15).x,
    )
    return min(np.linalg.norm(table @ weights - goal) for weights in solutions)


def body(random, size, may_be_open=True):
    """Often on round numbers, flat or thin."""
    count = int(random.integers(1, 2 * size + 3))
    points = random.integers(-2, 3, (count, size)) / 2 if random.random() < 0.6 else random.normal(size=(count, size))
    points[:, 0] *= random.choice([1, 1, 1, 1e-4, 0])
    return points, random.integers(-1, 2, (random.choice([0, 0, 0, 1, 2]) * may_be_open, size)).astype(float)


def assert_spans(found, points, rays, units, random, what, is_sliver=False):
    """The rounding of its rows may lengthen the tips of what comes of a sliver, or keep a ray from vanishing."""
    size = len(units)
    for direction in random.normal(size=(6, size)):
        expected = np.inf if (rays @ direction > 1e-12).any() else (points @ direction).max()
        excess = 0.0 if (support := found.support(direction / units)) == expected else support - expected
        assert excess > -1e-7 and (is_sliver or excess < 1e-7), f"the support of {what} is wrong"
    mixed = random.dirichlet(np.full(len(points), 0.3), 8) @ points + random.random((8, len(rays))) @ rays
    for state in mixed + random.normal(size=(8, size)) * random.choice([1e-3, 0.3], (8, 1)):
        distance = gap(points, rays, state)
        assert found.contains(state * units) == (distance < 1e-9) or 1e-12 < distance < 1e-6, (
            f"a state is misplaced by {what}"
        )


def operations(random):
    size = int(random.integers(1, 5))
    units = 10.0 ** random.integers(-5, 6, size) if random.random() < 0.3 else np.ones(size)
    (points, rays), (addends, more) = body(random, size), body(random, size)
    one, other = (pm.Polyhedron.from_vertices(p * units, r * units) for p, r in ((points, rays), (addends, more)))
    first = pm.PolyhedralSet([one])
    assert_spans(first, points, rays, units, random, "a hull")
    assert_spans(
        first,
        one.vertices / units,
        one.rays / units / np.abs(one.rays / units).max(axis=1, keepdims=True),
        units,
        random,
        "its vertices",
    )
    is_sliver = any(0 < np.ptp(part[:, 0]) < 1e-3 for part in (points, addends))
    sums = (points[:, None] + addends).reshape(-1, size)
    assert_spans(first.minkowski_sum(other), sums, np.vstack([rays, more]), units, random, "a sum", is_sliver)
    matrix, shift = random.integers(-2, 3, (rows := random.integers(1, 5), size)), random.integers(-2, 3, rows)
    mapped = first.affine_map(matrix / units, shift)
    assert_spans(
        mapped,
        points @ matrix.T + shift,
        rays @ matrix.T,
        np.ones(rows),
        random,
        "a map",
        is_sliver or not (rays @ matrix.T).any(axis=1).all(),
    )

    # Unit cubes on a grid, and a box: it fits where all the cubes that it meets are there.
    size = min(size, 3)
    filled, half, units = random.random((3,) * size) < 0.8, random.choice([0.1, 0.25, 0.6], size), units[:size]
    turn = np.linalg.qr(random.normal(size=(size, size)))[0] if random.random() < 0.5 else np.eye(size)
    corners, center = np.array(list(itertools.product([0, 1], repeat=size))), random.choice([0, 0.3], size)
    cubes = [pm.Polyhedron.from_vertices((corners + place) @ turn * units) for place in np.argwhere(filled)]
    union = pm.PolyhedralSet(cubes, size)
    assert abs(union.volume / units.prod() - filled.sum()) < 1e-8, "the volume of a union is wrong"
    rest = union.pontryagin_difference(pm.Polyhedron.from_vertices((center + (2 * corners - 1) * half) @ turn * units))
    for state in random.uniform(-0.3, 3, (60, size)):
        low, high = (np.floor(state + center + side * half).astype(int) for side in (-1, 1))
        fits = (low >= 0).all() and (high < 3).all() and filled[tuple(map(slice, low, high + 1))].all()
        assert rest.contains(state @ turn * units) == fits, "a state is misplaced by a difference"
