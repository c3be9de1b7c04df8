"""Coordinates fitted to a domain, in which it has full dimension and about unit size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pipeline.errors import InputError
from pipeline.geometry.halfspaces import HalfSpaces
from pipeline.geometry.lp import LinearProgram, deepest_point, unit_rows
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.geometry.scales import balanced, fitted, without_noise
from pipeline.geometry.shapes import describe
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Flags, Floats, power_of_two

_MAX_VERTEX_DIMENSION = 8


class EmptyDomainError(InputError):
    """No state meets all of the domain's constraints."""

    def __str__(self) -> str:
        return f"the domain is empty: {self.args[0]}"


@dataclass(frozen=True)
class Frame:
    """The domain as x = origin + basis @ u, with one coordinate of u for each of its dimensions."""

    origin: Floats
    basis: Floats
    inverse: Floats
    """The way back: u = inverse @ (x - origin)."""
    boundary: HalfSpaces
    """The domain's inequalities, in the user's units."""
    equalities: HalfSpaces
    """The rows that make the domain flat."""
    inner: Floats
    """A point u well inside."""
    bounded: bool

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    @property
    def flat(self) -> bool:
        return self.dimension < len(self.origin)

    @cached_property
    def scale(self) -> Floats:
        """The size of each of the user's coordinates."""
        return power_of_two(np.abs(self.origin) + np.abs(self.basis).sum(axis=1))

    @cached_property
    def stretch(self) -> float:
        """The volume, within the domain's own dimension, of the unit cube of u."""
        return float(np.abs(np.diag(np.linalg.qr(self.basis, mode="r"))).prod())

    def pull(self, matrix: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """The functions matrix @ x + shift as rows over (u, 1), and the summed size of each coefficient's terms."""
        embedding = np.column_stack([self.basis, self.origin])
        rows, sizes = matrix @ embedding, np.abs(matrix) @ np.abs(embedding)
        rows[:, -1] += shift
        sizes[:, -1] += np.abs(shift)
        return rows, sizes

    def inputs_at(self, coordinates: Floats) -> Floats:
        # Not BLAS: its threads spin for a while after each product, on the cores that the march needs.
        return self.origin + np.einsum("...j,kj->...k", coordinates, self.basis)

    def local_boundary(self) -> tuple[Floats, Floats]:
        """The domain's constraints as A u ≤ b, with rows of unit length."""
        return unit_rows(self.boundary.A @ self.basis, self.boundary.b - self.boundary.A @ self.origin)

    def program(self) -> LinearProgram:
        return LinearProgram(*self.local_boundary())

    def bounds(self) -> tuple[Floats, Floats]:
        """The domain's bounding box."""
        lower, upper = self.origin.copy(), self.origin.copy()
        program = self.program()
        for axis in np.flatnonzero(self.basis.any(axis=1)):
            length = np.linalg.norm(self.basis[axis])
            lower[axis] -= length * program.maximize(-self.basis[axis] / length).value
            upper[axis] += length * program.maximize(self.basis[axis] / length).value
        return lower, upper

    def sample(self, count: int) -> Floats:
        """Up to so many seeded points u of the domain. Where it is open, they keep to the network's own scale."""
        points = np.random.default_rng(0).uniform(-1, 1, (count, self.dimension))
        return points[self.boundary.contains(self.inputs_at(points))]

    def coordinates(self, points: Floats) -> Floats:
        return (points - self.origin) @ self.inverse.T


def fit_frame(domain: HalfSpaces, landmarks: HalfSpaces, *weights: Floats) -> Frame:
    """Refuses an empty domain. The hyperplanes of `landmarks` set the scale where the domain is open or very wide.

    Where they do not, the rows of the first of `weights` that links them say how the axes compare.
    """
    domain = _readable(domain, weights)
    lower, upper = _stated_bounds(domain)
    entries = np.count_nonzero(domain.A, axis=1)
    fixed = lower == upper
    equal = (entries == 1) & (domain.A[:, fixed] != 0).any(axis=1)
    least, most = _real_bounds(domain, lower, upper)
    anchor, slanted = np.clip(0.0, least, most), HalfSpaces(domain.A[entries > 1], domain.b[entries > 1])
    origin, scale = _fit_box(
        least, most, anchor, _natural_scale(landmarks, weights, slanted, anchor, most / 2 - least / 2)
    )
    basis, inverse = np.diag(scale)[:, ~fixed], np.diag(1 / scale)[~fixed]
    low, high = inverse.sum(axis=1) * (lower - origin)[~fixed], inverse.sum(axis=1) * (upper - origin)[~fixed]
    inner = (np.clip(-1.0, low, np.maximum(low, high - 1)) + np.clip(1.0, np.minimum(high, low + 1), high)) / 2
    if (entries > 1).any():
        for _ in range(2):  # the first pass finds the scale in which the second is accurate
            origin, basis, inverse, equal, inner = _find_hull(domain, origin, basis, inverse, equal)
            if not inner.size:
                break
            low, high = LinearProgram(*_boundary(domain, origin, basis, ~equal)).bounds()
            home = inverse @ -origin
            center, stretch = _fit_box(
                low, high, np.where((low <= home) & (home <= high), home, inner), np.ones(len(inner)), home
            )
            origin, basis, inverse = origin + basis @ center, basis * stretch, inverse / stretch[:, None]
            inner = (inner - center) / stretch
    constraint = ~equal & (np.abs(domain.A @ basis) > tolerance.SET * np.abs(domain.A) @ np.abs(basis)).any(axis=1)
    return Frame(
        origin, basis, inverse,
        boundary=HalfSpaces(domain.A[constraint], domain.b[constraint]),
        equalities=_needed_equalities(domain, equal, fixed, lower, scale),
        inner=inner,
        bounded=bool(np.isfinite(low).all() and np.isfinite(high).all()) or not inner.size,
    )  # fmt: skip


def _readable(domain: HalfSpaces, weights: tuple[Floats, ...]) -> HalfSpaces:
    """The same domain without noise, and without rows so small or large that their squares are no floats."""
    largest = np.abs(domain.A).max(axis=1, initial=0.0)
    factors = np.where((largest < tolerance.THIN**3) | (largest > tolerance.THIN**-3), power_of_two(largest), 1.0)
    domain = HalfSpaces(domain.A / factors[:, None], domain.b / factors)
    if not _has_few_vertices(domain):
        return domain
    rows = without_noise(Polyhedra.of([domain], np.ones(domain.dimension)))
    return next(iter(without_noise(rows, balanced(np.zeros(domain.dimension), *weights, rows.normals))))


def _has_few_vertices(domain: HalfSpaces) -> bool:
    return domain.dimension <= _MAX_VERTEX_DIMENSION and bool((np.count_nonzero(domain.A, axis=1) > 1).any())


def _real_bounds(domain: HalfSpaces, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The stated box, narrowed by the slanted rows along the axes that they leave some width."""
    if not _has_few_vertices(domain):
        return lower, upper
    shapes = describe(fitted(Polyhedra.of([domain], np.ones(domain.dimension))))
    if not len(shapes):
        return lower, upper
    has_width = shapes.upper[0] - shapes.lower[0] > tolerance.POINT * shapes.sizes[0]
    return np.where(has_width, shapes.lower[0], lower), np.where(has_width, shapes.upper[0], upper)


def _stated_bounds(domain: HalfSpaces) -> tuple[Floats, Floats]:
    """The box given by the rows that hold one coordinate each. These need no solver and no tolerance."""
    entries = np.count_nonzero(domain.A, axis=1)
    if (domain.b[entries == 0] < 0).any():
        raise EmptyDomainError("a row of A is zero and its b is negative")
    single, offsets = domain.A[entries == 1], domain.b[entries == 1, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        limits = offsets / single
    lower = np.where(single < 0, limits, -np.inf).max(axis=0, initial=-np.inf)
    upper = np.where(single > 0, limits, np.inf).min(axis=0, initial=np.inf)
    for axis in np.flatnonzero(lower > upper):
        raise EmptyDomainError(f"input {axis + 1} must be at least {lower[axis]:g} and at most {upper[axis]:g}")
    return lower, upper


def _natural_scale(
    landmarks: HalfSpaces, others: tuple[Floats, ...], slanted: HalfSpaces, anchor: Floats, halves: Floats
) -> Floats:
    """How far from `anchor` most of the landmarks' hyperplanes cross each axis."""
    weights, gaps = np.abs(landmarks.A), np.abs(landmarks.b - landmarks.A @ anchor)
    # A bias that is noise both to the domain and to numbers of ordinary size says nothing of the scale.
    ordinary = np.minimum(weights @ np.where(np.isfinite(halves), halves, tolerance.STRETCH), 1.0)
    gaps[gaps <= tolerance.SET * (weights @ np.abs(anchor) + ordinary)] = 0.0

    def crossing(axis: int, terms: Floats, default: float) -> float:
        usable = (terms > 0) & (weights[:, axis] > 0)
        places, is_off = terms[usable] / weights[usable, axis], (landmarks.A @ anchor < landmarks.b)[usable]
        # A neuron that switches on only far beyond all others is a bound that is not meant to be met.
        usable[usable] = places <= tolerance.STRETCH * places[~is_off].max(initial=1.0)
        return float(np.quantile(terms[usable] / weights[usable, axis], 0.75)) if usable.any() else default

    scale = np.array([crossing(axis, gaps, half) if half else 0.0 for axis, half in enumerate(halves)])
    is_open = np.isinf(scale)  # and all landmarks pass through the anchor
    if not is_open.any():
        return scale
    known = np.where(is_open, 0.0, np.minimum(scale, halves))
    filled = balanced(known, *others, slanted.A)
    if not known.any():
        gaps, terms = np.abs(slanted.b - slanted.A @ anchor), np.abs(slanted.A) @ filled
        gaps = (
            gaps[gaps > tolerance.SET * terms * tolerance.THIN] / terms[gaps > tolerance.SET * terms * tolerance.THIN]
        )
        filled *= np.median(gaps) if len(gaps) else 1.0
    return np.where(is_open, filled, scale)


def _fit_box(
    lower: Floats, upper: Floats, anchor: Floats, reach: Floats, zero: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The middle and half-width of a box, or the given ones along the axes where it is open or far wider.

    An axis that holds `zero` is measured from there, so that what is tiny near it, such as a bias, stays exact.
    """
    with np.errstate(invalid="ignore"):
        half, holds_zero = upper / 2 - lower / 2, (lower <= zero) & (zero <= upper)
        wide, middle = half > tolerance.WIDE * reach, np.where(holds_zero, zero, lower / 2 + upper / 2)
        return np.where(wide, anchor, middle), power_of_two(
            np.where(wide, reach, np.where(holds_zero, np.maximum(upper - zero, zero - lower), half))
        )


def _boundary(domain: HalfSpaces, origin: Floats, basis: Floats, chosen: Flags) -> tuple[Floats, Floats]:
    normals = domain.A[chosen] @ basis
    varies = (np.abs(normals) > tolerance.SET * np.abs(domain.A[chosen]) @ np.abs(basis)).any(axis=1)
    return unit_rows(normals[varies], (domain.b[chosen] - domain.A[chosen] @ origin)[varies])


def _find_hull(
    domain: HalfSpaces, origin: Floats, basis: Floats, inverse: Floats, equal: Flags
) -> tuple[Floats, Floats, Floats, Flags, Floats]:
    """Shrink the frame to the domain's affine hull: rows that leave no room for a ball are equalities."""
    equal = equal.copy()
    while True:
        normals, offsets = domain.A @ basis, domain.b - domain.A @ origin
        noise = tolerance.SET * (np.abs(domain.A) @ (np.abs(origin) + np.abs(basis).sum(axis=1)) + np.abs(domain.b))
        varies = (np.abs(normals) > tolerance.SET * np.abs(domain.A) @ np.abs(basis)).any(axis=1)
        if (offsets[~varies] < -noise[~varies]).any():
            raise EmptyDomainError("its constraints contradict each other")
        rows = np.flatnonzero(varies & ~equal)
        if not len(rows):
            return origin, basis, inverse, equal, np.zeros(basis.shape[1])
        lengths = np.linalg.norm(normals[rows], axis=1)
        unit_normals = normals[rows] / lengths[:, None]
        ball = deepest_point(unit_normals, offsets[rows] / lengths)
        blur = ball.multipliers @ (noise[rows] / lengths) * (1 + np.abs(ball.point).max())
        if ball.value < -blur:
            raise EmptyDomainError("its constraints contradict each other")
        if ball.value > blur:
            return origin, basis, inverse, equal, ball.point
        tight = ball.multipliers > np.sqrt(tolerance.SOLVER)
        equal[rows[tight]] = True
        within = scipy.linalg.null_space(unit_normals[tight], rcond=tolerance.POINT)
        within[np.abs(within) < tolerance.ROUNDING] = 0.0
        onto = np.linalg.lstsq(unit_normals[tight], (offsets[rows] / lengths)[tight], rcond=tolerance.POINT)[0]
        origin, basis, inverse = origin + basis @ onto, basis @ within, within.T @ inverse


def _needed_equalities(domain: HalfSpaces, equal: Flags, fixed: Flags, values: Floats, scale: Floats) -> HalfSpaces:
    """Independent equations of the affine hull, each as two opposite rows."""
    normals, offsets = np.eye(domain.dimension)[fixed], values[fixed]
    slanted = equal & (domain.A[:, ~fixed] != 0).any(axis=1)
    if slanted.any():
        candidates, _ = unit_rows((domain.A * scale)[slanted][:, ~fixed], domain.b[slanted])
        triangle, order = scipy.linalg.qr(candidates.T, mode="r", pivoting=True)
        chosen = np.flatnonzero(slanted)[order[: np.count_nonzero(np.abs(np.diag(triangle)) > tolerance.POINT)]]
        normals, offsets = np.vstack([normals, domain.A[chosen]]), np.concatenate([offsets, domain.b[chosen]])
    return HalfSpaces(np.vstack([normals, -normals]) + 0.0, np.concatenate([offsets, -offsets]) + 0.0)
