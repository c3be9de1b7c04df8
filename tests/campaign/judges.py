"""One question about a drawn system each. A wrong answer fails an assertion.

Answers are judged from their exported rows alone: by simulation in two precisions, closed forms, or fractions.
"""

import tempfile
from fractions import Fraction
from itertools import combinations
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.spatial
import shapely

import polymarch as pm
from tests.campaign.draws import box, shape, system
from tests.campaign.operations import operations

CLEAR = 1e-8
rational = np.frompyfunc(Fraction, 1, 1)


class Unknown(Exception):
    pass


class _TooMany(Exception):
    pass


class _Limit:
    """A journal that ends an analysis whose pieces multiply, so that it can be asked again for fewer steps."""

    def __init__(self, pieces):
        self.pieces = pieces

    def recall(self):
        return None

    def record(self, note, snapshot=None):
        if int(note.split()[-2].replace(",", "")) > self.pieces:
            raise _TooMany(int(note.split()[1].rstrip(":")))


def within_limit(find, steps, pieces):
    try:
        return find(steps, _Limit(pieces)), steps
    except _TooMany as stop:
        return find(stop.args[0], None), stop.args[0]


def outside(rows, points):
    """How far each point is beyond the farthest row, as a share of its own size where that is over 1."""
    A, b = rows
    lengths = np.linalg.norm(A, axis=1)
    distances = ((points @ A.T - b) / np.where(lengths > 0, lengths, 1)).max(axis=1, initial=-np.inf)
    return (distances / np.maximum(np.abs(points).max(axis=1), 1)).astype(float)


def distance(parts, points):
    return np.min([np.full(len(points), np.inf), *(outside(rows, points) for rows in parts)], axis=0)


def apply(layers, points):
    for weights, bias in layers[:-1]:
        points = np.maximum(points @ weights.T + bias, 0)
    return (points @ layers[-1][0].T + layers[-1][1]).clip(-1e100, 1e100)


def simulate(drawn, starts, steps, controls=None):
    """The ends, the worst excess over the domain before them, and whether a nudge and more digits change little."""
    runs = []
    for present, nudge in ((starts, 0), (starts.astype(np.longdouble), 1e-14)):
        worst = np.full(len(starts), -np.inf)
        for step in range(steps):
            inputs = present if controls is None else np.hstack([present, controls[step]])
            present, worst = (
                apply(drawn.layers, inputs * (1 + nudge * (-1) ** step)),
                np.maximum(worst, outside(drawn.rows, inputs)),
            )
        runs.append(present)
    return runs[0], worst, np.abs(runs[1] - runs[0]).max(axis=1) <= 1e-10 * np.maximum(np.abs(runs[0]).max(axis=1), 1)


def points_near(random, size, radius, center=0.0, count=400):
    """Anywhere, and on round numbers."""
    grid = random.integers(-4, 5, (count // 4, size)) / 4
    return center + radius * np.vstack([random.uniform(-1.2, 1.2, (count, size)), grid, np.zeros((1, size))])


def random_controls(random, drawn, count, steps):
    return random.uniform(-2, 2, (steps, count, 1)).clip(-1, 1) * drawn.rows[1][-1] if drawn.controls else None


def atlas_of(drawn):
    atlas = pm.enumerate_regions(drawn.network(), drawn.polyhedron(drawn.rows))
    if not atlas.complete:
        raise Unknown("the atlas is not complete")
    return atlas


def draw_steps(random, drawn):
    return int(random.choice([1, 2, 3] if drawn.controls else [1, 1, 2, 3, 5, 10, 20, 30, 60]))


def draw_reach(random):
    controlled = random.random() < 0.2
    drawn = system(random, int(random.integers(1, 4 if controlled else 5)), controlled=controlled, may_be_open=True)
    radius, center = (
        random.choice([1e-6, 1e-3, 0.1, 0.5, 0.5]),
        random.integers(-2, 3, drawn.states) / 4 * random.integers(2),
    )
    return drawn, radius, center, shape(random, drawn.states, radius, center, may_be_open=random.random() < 0.4)


def extent(rows, direction):
    """By a linear program; inf where it is unbounded."""
    lengths = np.linalg.norm(rows[0], axis=1)
    best = scipy.optimize.linprog(-direction, rows[0] / lengths[:, None], rows[1] / lengths, bounds=(None, None))
    return -best.fun if best.status == 0 else np.inf


def corners_of(rows, center, radius):
    """Of a bounded shape around its centre, or None."""
    A, b = (
        rows[0] / np.linalg.norm(rows[0], axis=1)[:, None],
        (rows[1] - rows[0] @ center) / np.linalg.norm(rows[0], axis=1),
    )
    if len(A) <= len(center):
        return None
    if len(center) == 1:
        return center + (b / A[:, 0])[:, None]
    return (
        center
        + radius * scipy.spatial.HalfspaceIntersection(np.column_stack([A, -b / radius]), 0 * center).intersections
    )


def forward(random):
    drawn, radius, center, start = draw_reach(random)
    atlas, given = atlas_of(drawn), drawn.polyhedron(start)
    found, steps = within_limit(
        lambda steps, journal: pm.forward_reach(atlas, given, steps, controls=drawn.controls, journal=journal),
        draw_steps(random, drawn), 600 // drawn.states**2,
    )  # fmt: skip
    parts, corners = drawn.exported(found), corners_of(start, center, radius)
    starts = np.vstack([points_near(random, drawn.states, size, center) for size in (radius, 20)])
    starts = np.vstack([starts[outside(start, starts) <= 0], *([] if corners is None else [corners])])
    ends, worst, steady = simulate(drawn, starts, steps, random_controls(random, drawn, len(starts), steps))
    counted = steady & (worst < -1e-12)
    last_bit = np.spacing(
        np.nan_to_num(np.abs([found.lower, found.upper]) / drawn.units[: drawn.states], posinf=0).max()
    )
    assert (distance(parts, ends[counted]) <= max(CLEAR / 10, 2 * last_bit)).all(), "a reached state is missing"
    assert found.left_domain or not (steady & (worst > CLEAR)).any(), "a state left the domain unnoticed"
    if (
        corners is not None
        and not drawn.controls
        and counted[-len(corners) :].all()
        and _is_affine(drawn, corners, steps)
    ):
        ends, bounds = ends[-len(corners) :], np.array([found.lower, found.upper]) / drawn.units
        room = CLEAR * max(np.abs(ends).max(), 1) * (1 if found.side == "exact" else 100)
        assert np.allclose(bounds, [ends.min(axis=0), ends.max(axis=0)], rtol=0, atol=room), "it is too large"
        far = ends.mean(axis=0) + (np.ptp(ends, axis=0).max() * 2 + 1e-6) * np.vstack(
            [np.eye(drawn.states), ends - ends.mean(axis=0)]
        )
        far = far[np.abs(far - ends.mean(axis=0)).max(axis=1) > np.ptp(ends, axis=0).max() + 1e-7]
        assert (distance(parts, far) > 0).all(), "its rows hold distant states"


def _is_affine(drawn, corners, steps):
    """Whether all corners, and so all states between them, take one way through the neurons."""
    for _ in range(steps if len(drawn.layers) > 1 else 0):
        before = corners @ drawn.layers[0][0].T + drawn.layers[0][1]
        if ((before.min(axis=0) < 0) & (before.max(axis=0) > 0)).any():
            return False
        corners = apply(drawn.layers, corners)
    return True


def backward(random):
    drawn, radius, center, target = draw_reach(random)
    atlas, given = atlas_of(drawn), drawn.polyhedron(target)
    found, steps = within_limit(
        lambda steps, journal: pm.backward_reach(atlas, given, steps, controls=drawn.controls, journal=journal),
        draw_steps(random, drawn), 1000 // drawn.states**2,
    )  # fmt: skip
    starts = np.vstack([points_near(random, drawn.states, size) for size in (radius, drawn.reach)])
    if len(drawn.layers) == 1 and not drawn.controls:  # small targets are hit by going back from them
        ends = points_near(random, drawn.states, radius, center)
        for _ in range(steps):
            ends = ((ends - drawn.layers[0][1]) @ np.linalg.pinv(drawn.layers[0][0]).T).clip(-1e15, 1e15)
        starts = np.vstack([starts, ends])
    ends, worst, steady = simulate(drawn, starts, steps, random_controls(random, drawn, len(starts), steps))
    miss, inside = np.maximum(worst, outside(target, ends)), distance(drawn.exported(found), starts)
    extent = np.nan_to_num(np.abs([found.lower, found.upper]) / drawn.units[: drawn.states], posinf=0).max()
    room = max(CLEAR / 10, 2e-13 * extent)
    assert (inside[steady & (miss < -CLEAR)] <= room).all(), "a state that arrives is missing"
    is_exact = getattr(found, "side", "exact") == "exact"
    assert drawn.controls or (inside[steady & (miss > CLEAR) & (is_exact or steps < 10)] > -CLEAR / 10).all(), (
        "a state does not arrive"
    )
    if len(drawn.layers) == 1 and steps == 1 and not drawn.controls and drawn.states == 2:
        _assert_area(drawn, found, target, center, radius)


def _assert_area(drawn, found, target, center, radius):
    (matrix, shift), corners = drawn.layers[0], corners_of(target, center, radius)
    if corners is not None and abs(np.linalg.det(matrix)) > 0.01:
        before = np.linalg.solve(matrix, (corners - shift).T).T
        if (outside(drawn.rows, before) < 0).all():
            area = scipy.spatial.ConvexHull(before - before[0]).volume * drawn.units.prod()
            assert abs(found.volume / area - 1) < 1e-6, "its area is wrong"


def fates(drawn, starts, steps=1500):
    """Where each state ends, and how far it has been outside the domain. One that has left is not followed."""
    present, worst, going = starts.copy(), outside(drawn.rows, starts), np.arange(len(starts))
    for _ in range(steps):
        following = apply(drawn.layers, present[going])
        is_moving = np.abs(following - present[going]).max(axis=1) > 1e-13 * np.abs(following).max(axis=1).clip(1e-3)
        present[going], worst[going] = following, np.maximum(worst[going], outside(drawn.rows, following))
        if not len(going := going[is_moving & (worst[going] < 1e-6)]):
            break
    return present, worst, np.isin(np.arange(len(starts)), going)


def assert_converges(drawn, found, starts):
    members = starts[distance(drawn.exported(found), starts) <= 0]
    ends, worst, is_moving = fates(drawn, members)
    assert (worst <= CLEAR).all(), "a state of a basin leaves the domain"
    gaps = np.abs(ends - np.array(found.fixed_point) / drawn.units).max(axis=1)
    assert (gaps[~is_moving] < 1e-6).all(), "a state of a basin does not converge"


def attraction(random):
    drawn = system(random, int(random.integers(1, 5)), may_be_open=True)
    atlas, starts = atlas_of(drawn), points_near(random, drawn.states, drawn.reach)
    for fixed in pm.fixed_points(atlas):
        point = fixed.point / drawn.units
        assert np.allclose(apply(drawn.layers, point[None]), point, rtol=1e-9, atol=1e-9), "a fixed point moves"
        if fixed.stability == "stable":
            steps = int(random.integers(1, {1: 60, 2: 10, 3: 3, 4: 2}[drawn.states]))
            found = pm.region_of_attraction(atlas, fixed, steps, method=str(random.choice(["complete", "connected"])))
            assert distance(drawn.exported(found), point[None]) <= CLEAR, "a basin lacks its fixed point"
            assert_converges(drawn, found, np.vstack([starts, point + starts / 100]))


def basins(random):
    drawn = system(random, int(random.choice([1, 1, 2, 2, 2, 3])))
    sets = pm.basins(atlas_of(drawn), tolerance={1: 1e-9, 2: 1e-2, 3: 0.6}[drawn.states])
    starts = points_near(random, drawn.states, drawn.reach)
    starts = starts[outside(drawn.rows, starts) <= 0]
    everything = [rows for found in sets.values() for rows in drawn.exported(found)]
    assert (distance(everything, starts) <= CLEAR).all(), "a state is in no set"
    for name in sets.keys() - {"escapes", "undecided"}:
        assert_converges(drawn, sets[name], starts)
    leaving = starts[distance(drawn.exported(sets["escapes"]), starts) <= 0]
    assert (fates(drawn, leaving, 20_100)[1] > 0).all(), "a state does not escape"


def invariance(random):
    controlled = random.random() < 0.7
    drawn = system(random, int(random.choice([1, 2, 2, 2, 3])), controlled=controlled)
    if drawn.states == 3 and len(drawn.layers) > 1:
        drawn = system(random, 2, controlled=controlled)
    atlas, size = atlas_of(drawn), drawn.states
    found, _ = within_limit(
        lambda steps, journal: pm.control_invariant_set(atlas, max_steps=steps, journal=journal),
        200 if size < 3 else 12,
        150,
    )
    parts, boundary = (
        drawn.exported(found),
        (drawn.rows[0][: -2 if controlled else None, :size], drawn.rows[1][: -2 if controlled else None]),
    )
    starts = points_near(random, size, drawn.reach * random.choice([1, 3]))
    inside = distance(parts, starts)
    assert (outside(boundary, starts[inside < 0]) <= CLEAR).all(), "it is not within the domain"
    if not controlled:
        _, worst, _ = fates(drawn, starts)
        assert not found.invariant or (worst[inside < -CLEAR] <= CLEAR).all(), "a state leaves"
        if getattr(found, "side", "outer") != "inner":
            assert (inside[worst < -1e-3] <= CLEAR).all(), "a state that stays is missing"
    if found.invariant and (inside <= 0).any():
        present, units = _to_border(random, parts, starts[inside <= 0][:24]), drawn.units
        for step in range(80):
            if controlled:
                wish = random.choice([-1, 1]) * drawn.rows[1][-1] * units[size:] if step % 20 > 9 else None
                present = np.hstack([present, found.safe_control(present * units[:size], wish) / units[size:]])
            assert (outside(drawn.rows, present) <= CLEAR).all(), "a state cannot be kept in it"
            present = apply(drawn.layers, present)
        assert (distance(parts, present) <= CLEAR).all(), "a state has left it"
    return None if found.invariant else "outer bound"


def _to_border(random, parts, points):
    """Each point moved in a random direction to the edge of its piece."""
    holders = np.argmin([outside(rows, points) for rows in parts], axis=0)
    for point, holder, direction in zip(points, holders, random.normal(size=points.shape), strict=True):
        A, b = parts[holder]
        rates = A @ direction
        point += direction * ((b - A @ point)[rates > 0] / rates[rates > 0]).min(initial=1e3)
    return points


def transitions(random):
    drawn = system(random, int(random.integers(1, 4)), may_be_open=True)
    found, starts = pm.transitions(atlas_of(drawn)), points_near(random, drawn.states, drawn.reach)
    starts = starts[outside(drawn.rows, starts) < 0]
    excess, inside = outside(drawn.rows, apply(drawn.layers, starts)), distance(drawn.exported(found.leaving()), starts)
    assert (inside[excess > CLEAR] <= CLEAR).all() and (inside[excess < -CLEAR] > -CLEAR).all(), "`leaving` is wrong"
    ends, worst, is_moving = fates(drawn, starts, 300)
    resting = ends[(worst < 0) & ~is_moving]
    assert (distance(drawn.exported(found.recurrent()), resting) <= CLEAR).all(), "a state at rest is not recurrent"


def algebra(random):
    """Unions of polygons, and images that overlap, against Shapely on single polygons and against points."""
    drawn = system(random, 2)
    center, radius = random.integers(-2, 3, 2) / 4, random.choice([0.25, 0.5, 1])
    rows, points = shape(random, 2, radius, center), points_near(random, 2, 3.0)
    one, other = pm.forward_reach(atlas_of(drawn)), pm.PolyhedralSet([drawn.polyhedron(rows)])
    area = shapely.MultiPoint(corners_of(rows, center, radius)).convex_hull.area * drawn.units.prod()
    assert abs(other.volume / area - 1) < 1e-9, "a polygon's area is wrong"
    here, there = distance(drawn.exported(one), points), outside(rows, points)
    for found, expected in (
        (one.merged(), here),
        (one & other, np.maximum(here, there)),
        (one - other, np.maximum(here, -there)),
        ((one | other).merged(), np.minimum(here, there)),
    ):
        inside = distance(drawn.exported(found), points)
        assert (inside[expected < -CLEAR] <= CLEAR).all() and (inside[expected > 1e-6] > 0).all(), (
            "a point is misplaced"
        )
    assert abs(one.merged().volume - one.volume) <= 1e-8 * (one.volume + area), "merging has changed the area"


def verify(random):
    """A bound at or next to the greatest output, which is at a vertex of the arrangement, found in fractions."""
    size, width, grid = int(random.integers(1, 5)), int(random.integers(1, 4)), random.choice([1, 4, 4, 10])
    W, b, V = (np.round(random.normal(size=sizes) * grid) / grid for sizes in ((width, size), width, width))
    b, V = b * random.integers(2), V if random.random() < 0.6 else -np.abs(V)
    planes = rational(np.vstack([np.column_stack([W, -b]), np.column_stack(box(-np.ones(size), np.ones(size)))]))
    corners = (_solve(planes[list(chosen)]) for chosen in combinations(range(len(planes)), size))
    top = max(
        rational(V) @ np.maximum(rational(W) @ x + rational(b), 0)
        for x in corners
        if x is not None and max(abs(x)) <= 1
    )
    limit, is_strict = float(top) + random.choice([0, 0, 0, 1e-12, -1e-9]), random.random() < 0.5
    lines = [f"(declare-const X_{i} Real) (assert (<= -1 X_{i} 1))" for i in range(size)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "bound.vnnlib"
        path.write_text(
            "\n".join(
                [*lines, f"(declare-const Y_0 Real) (assert ({'>' if is_strict else '>='} Y_0 {float(limit)!r}))"]
            )
        )
        result = pm.verify(pm.Network([(W, b), ([V], [0])]), path, timeout=20, workers=1)
    if result.verdict == "unknown":
        raise Unknown(result.reason)
    assert result.verdict == ("sat" if top > limit or (top == limit and not is_strict) else "unsat"), (
        f"it says {result.verdict}"
    )


def _solve(table):
    for column in range(len(table)):
        if not (rows := [row for row in range(column, len(table)) if table[row, column] != 0]):
            return None
        table[[column, rows[0]]] = table[[rows[0], column]]
        pivot = table[column] / table[column, column]
        table = table - np.outer(table[:, column], pivot)
        table[column] = pivot
    return table[:, -1]


JUDGES = (
    forward,
    backward,
    attraction,
    basins,
    invariance,
    forward,
    backward,
    transitions,
    algebra,
    verify,
    operations,
)
