"""Whether a loop contracts around an equilibrium, or pushes states away, under all of its Jacobians there."""

import warnings
from contextlib import suppress

import numpy as np
import scipy

from pipeline.enclosure.flowpipe import flowpipes
from pipeline.methods.enclosing.jacobians import jacobians
from pipeline.methods.enclosing.network_slopes import Spread
from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Array, Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.system.loop import Loop

FLOOR = 2.0**-40
"""The accuracy asked of a period that starts from one state."""


def residual(loop: Loop, point: Floats, units: Floats) -> Floats:
    """A bound on how far the undisturbed loop moves a state, in the given units."""
    found = flowpipes(loop, point[None], point[None], 1, units, floor=FLOOR, with_tubes=True, is_nominal=True)
    return np.where(found.flags[0], np.inf, np.abs(found.tubes[0, -1] - point).max(axis=0) / units)


def contracting_coordinates(loop: Loop, point: Floats, reach: Floats, units: Floats) -> Floats | None:
    """Lyapunov coordinates: a matrix T such that all x with |T (x - point)| ≤ 1 converge, and are within `reach`.

    The loop maps that ellipsoid into itself, and contracts in its norm. By Banach's theorem it holds one equilibrium.
    """
    slopes = jacobians(loop, point - reach, point + reach, units)
    if slopes is None or (transform := _best_coordinates(slopes)) is None:
        return None
    inverse = np.linalg.inv(transform)
    rate = _rate(slopes, transform, inverse)
    radius = (reach / units / np.linalg.norm(inverse, axis=1)).min() * (1 - tolerance.THIN)
    if not np.linalg.norm(np.abs(transform) @ residual(loop, point, units)) < (1 - rate) * radius:
        return None
    return transform / (radius * units)


def box_within(transform: Floats) -> Floats:
    """The half-widths of a box in the ellipsoid |transform @ x| ≤ 1."""
    shape = 1 / np.linalg.norm(transform, axis=0)
    return shape / np.sqrt(np.abs((transform * shape).T @ (transform * shape)).sum())


def _rate(slopes: Spread, transform: Array, inverse: Array) -> float:
    norms = np.linalg.norm(transform @ slopes.middle @ inverse, 2, axis=(1, 2))
    norms += np.linalg.norm(
        np.abs(transform) @ (slopes.radius + tolerance.SET * np.abs(slopes.middle)) @ np.abs(inverse), 2, axis=(1, 2)
    )
    return float(norms.max() * (1 + tolerance.SET * np.linalg.cond(transform)) + tolerance.MARGIN)


def _form(matrix: Floats, growth: float) -> Floats | None:
    """The P with growth² P - matrixᵀ P matrix = growth² I."""
    with warnings.catch_warnings(), suppress(np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        form = scipy.linalg.solve_discrete_lyapunov(matrix.T / growth, np.eye(len(matrix)))
        return (form + form.T) / 2 if np.isfinite(form).all() else None
    return None


def _best_coordinates(slopes: Spread) -> Array | None:
    """Lyapunov's equation for the mean Jacobian, and then a descent on the largest norm among the worst."""
    mean, size = slopes.middle.mean(axis=0), slopes.middle.shape[1]
    radius = np.abs(np.linalg.eigvals(slopes.middle)).max()
    if radius >= 1 or (spread := np.abs(np.linalg.eigvals(mean)).max()) >= 1:
        return None
    form = _form(mean, (1 + spread) / 2)
    if form is None or not np.linalg.eigvalsh(form)[0] > tolerance.SET * np.abs(form).max():
        return None
    transform, worst = np.linalg.cholesky(form).T, np.zeros(0, np.int64)
    for _ in range(6):
        checkpoint()
        turned = transform @ slopes.middle @ (inverse := np.linalg.inv(transform))
        if _rate(slopes, transform, inverse) < 1:
            return transform
        norms = np.linalg.norm(turned, 2, axis=(1, 2))
        if norms.max() < (1 + radius) / 2:  # it is the intervals that are too wide
            return None
        worst = np.union1d(worst, np.argsort(-norms)[:100])
        from scipy.optimize import minimize  # slow to import, and seldom needed

        arguments = turned[worst], 100 / (1 - radius)
        best = minimize(_soft_norm, np.eye(size).ravel(), arguments, "L-BFGS-B", True, options={"maxiter": 100})
        if not np.linalg.cond(transform := best.x.reshape(size, size) @ transform) < 1 / tolerance.THIN:
            return None
    return transform if _rate(slopes, transform, np.linalg.inv(transform)) < 1 else None


def _soft_norm(entries: Floats, matrices: Floats, sharpness: float) -> tuple[float, Floats]:
    """A smooth maximum of the matrices' singular values in given coordinates, and its gradient."""
    transform = entries.reshape(matrices.shape[1:])
    inverse = np.linalg.pinv(transform)
    left, values, right = np.linalg.svd(transform @ matrices @ inverse)
    weights = np.exp(sharpness * (values - values.max()))
    pulls = weights * values / weights.sum()
    gradient = np.einsum("kj,kaj,kbj->ab", pulls, left, left) - np.einsum("kj,kja,kjb->ab", pulls, right, right)
    return values.max() + np.log(weights.sum()) / sharpness, (gradient @ inverse.T).ravel()


def is_isolated(loop: Loop, point: Floats, reach: Floats, units: Floats, slopes: Spread) -> bool:
    """Whether there is exactly one equilibrium within `reach`, as Newton's map contracts there (Krawczyk)."""
    identity = np.eye(len(point))
    inverse = np.linalg.pinv(slopes.middle.mean(axis=0) - identity)
    gains = np.abs(identity - inverse @ (slopes.middle - identity)) + np.abs(inverse) @ (slopes.radius + tolerance.SET)
    return bool((gains @ (reach / units) + np.abs(inverse) @ residual(loop, point, units) < 0.99 * reach / units).all())


def is_repelling(slopes: Spread) -> bool:
    """Whether some xᵀPx, which is negative somewhere, is multiplied by more than 1 under every Jacobian (Chetaev)."""
    whole = Spread.between(
        np.stack([(slopes.middle - slopes.radius).min(axis=0), (slopes.middle + slopes.radius).max(axis=0)], axis=-1)
    )
    radius = np.abs(np.linalg.eigvals(whole.middle)).max()
    if radius <= 1 + tolerance.MARGIN or (form := _form(whole.middle, growth := radius**0.618)) is None:
        return False
    size, error = (
        np.linalg.norm(form, 2),
        np.linalg.norm(whole.radius, 2) + tolerance.SET * np.linalg.norm(whole.middle, 2),
    )
    least = np.linalg.eigvalsh(growth**2 * form - whole.middle.T @ form @ whole.middle)[0]
    is_strict = least > size * error * (2 * np.linalg.norm(whole.middle, 2) + error) + tolerance.SET * size * growth**2
    return bool(is_strict and np.linalg.eigvalsh(form)[0] < -tolerance.SET * size)
