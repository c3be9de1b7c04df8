"""Loops and sets as users build them. All is drawn in units of about 1, and then put into the user's units."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

import polymarch as pm

LOOPS = ("lqr", "one digit", "no biases", "dead zone", "linear", "tiny biases")


@dataclass
class System:
    kind: str
    layers: list
    rows: tuple
    """The domain, as (A, b)."""
    units: np.ndarray
    states: int
    reach: float
    """How far out states are worth trying."""

    @property
    def controls(self):
        return len(self.units) - self.states

    def network(self):
        layers = list(self.layers)
        layers[0] = layers[0][0] / self.units, layers[0][1]
        out = self.units[: self.states]
        layers[-1] = layers[-1][0] * out[:, None], layers[-1][1] * out
        return pm.Network(layers)

    def polyhedron(self, rows):
        return pm.Polyhedron(rows[0] / self.units[: rows[0].shape[1]], rows[1])

    def exported(self, found):
        """A set's rows, in units of about 1."""
        return [(part.A * self.units[: part.dimension], part.b) for part in found]


def box(lower, upper):
    axes, offsets = np.eye(len(lower)), np.concatenate([np.negative(lower), upper])
    return np.vstack([-axes, axes])[np.isfinite(offsets)], offsets[np.isfinite(offsets)]


def shape(random, size, radius, center=0.0, may_be_open=False):
    """A box, a polygon from angles, or if it may be open a strip or a half-plane. Its rows may be tiny."""
    kind = random.choice(["box", "polygon", "strip", "half"][: 4 if may_be_open else 2])
    A, b = box(np.full(size, -radius), np.full(size, radius))
    if kind == "polygon" and size > 1:
        sides = random.choice([3, 4, 6, 8, 12])
        angles = 2 * np.pi * np.arange(sides) / sides + random.choice([0, 0, np.pi / 2, 0.3])
        ring, rest = np.pad(np.column_stack([np.cos(angles), np.sin(angles)]), ((0, 0), (0, size - 2))), A[:, 2:].any(1)
        A, b = np.vstack([ring, A[rest]]), np.append(np.full(sides, radius), b[rest])
    elif kind in ("strip", "half"):
        angles = np.pi / 4 * random.integers(8) + np.array([0, np.pi])[: 1 + (kind == "strip")]
        A = np.pad(np.column_stack([np.cos(angles), np.sin(angles)]), ((0, 0), (0, size)))[:, :size]
        A, b = A if size > 1 else np.array([[1.0], [-1.0]])[: len(A)], np.full(len(A), radius)
    factor = random.choice([1, 1, 1, 1e-14])
    return factor * A, factor * (b + A @ np.broadcast_to(center, size))


def _matrix(random, size, radius):
    A = np.round(random.normal(size=(size, size)) * 0.6, 1)
    if size > 1 and random.random() < 0.3:
        A = np.eye(size) + np.eye(size, k=1) * random.choice([0.1, 0.5, 1.0])
    largest = np.abs(np.linalg.eigvals(A)).max()
    return np.round(A * radius / largest, 2) if largest > 0.05 else A


def _regulator(random, size):
    while True:
        A, B = _matrix(random, size, random.choice([0.9, 1.0, 1.1, 1.3])), np.round(random.normal(size=(size, 1)), 1)
        steering = np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(size)])
        if np.linalg.svd(steering, compute_uv=False).min() > 0.02:
            cost = scipy.linalg.solve_discrete_are(A, B, np.eye(size), np.eye(1))
            return A, B, -np.linalg.solve(1 + B.T @ cost @ B, B.T @ cost @ A)


def _beside_linear(random, A, weights, bias, outputs, shift):
    """A x + outputs @ relu(weights @ x + bias) + shift, with x carried as relu(x) - relu(-x) or by the closed loop."""
    size = A.shape[1]
    hidden = np.vstack([weights, np.eye(size), -np.eye(size)]), np.append(bias, np.zeros(2 * size))
    return [hidden, (np.hstack([outputs, A, -A]), np.zeros(len(A)) + shift)]


def _layers(random, kind, size):
    if kind == "linear":
        shift = random.choice([0, 0.1]) * random.integers(-1, 2, size)
        return [(_matrix(random, size, random.choice([0.3, 0.7, 0.9, 0.9, 1.5])), shift.astype(float))]
    if kind == "lqr":
        (A, B, K), limit = _regulator(random, size), random.choice([0.5, 1.0])
        return _beside_linear(random, A, np.vstack([K, K]), [limit, -limit], np.hstack([B, -B]), -limit * B[:, 0])
    if kind == "dead zone":
        edge, top, gains = (
            random.choice([0, 0.25, 0.3]),
            random.choice([0.5, 1, 9]),
            _matrix(random, size, random.choice([0.8, 2, 3])),
        )
        eye, ones, both = np.eye(size), np.ones(size), random.integers(2)
        hidden = np.vstack([eye, eye, -both * eye]), np.concatenate([-edge * ones, -(edge + top) * ones, -edge * ones])
        return [hidden, (np.hstack([gains, -gains, -gains]), random.choice([0, 0, edge]) * ones)]
    width = int(random.integers(1, 7 - size))
    weights, outputs = (np.round(random.normal(size=sizes) * 0.5, 1) for sizes in ((width, size), (size, width)))
    bias = np.round(random.normal(size=width) * 0.5, 1) * (kind == "one digit")
    layers = _beside_linear(random, _matrix(random, size, 0.6), weights, bias, outputs, 0.0)
    if kind == "tiny biases":
        layers[0] = layers[0][0], random.choice([0, 1e-17, -3e-17], len(layers[0][1]))
    return layers


def _plant(random, size):
    A, B, _ = _regulator(random, size)
    if random.random() < 0.5:
        return [(np.hstack([A, B]), np.zeros(size))]
    kink = np.round(random.normal(size=(1, size + 1)), 1), np.round(random.normal(size=1), 1)
    hidden = np.vstack([np.eye(size + 1), kink[0]]), np.append(np.full(size + 1, 20.0), kink[1])
    linear = np.hstack([A, B])
    return [hidden, (np.hstack([linear, np.round(0.2 * random.normal(size=(size, 1)), 1)]), -20 * linear.sum(axis=1))]


def system(random, size, *, controlled=False, may_be_open=False):
    kind = "plant" if controlled else str(random.choice(LOOPS))
    layers, reach = _plant(random, size) if controlled else _layers(random, kind, size), float(random.choice([1, 2, 5]))
    A, b = shape(random, size, reach, may_be_open=may_be_open and random.random() < 0.4)
    form = random.random()
    if form < 0.12:
        A, b = box(np.where(random.random(size) < 0.5, 0, -reach / 2), np.full(size, reach))
    elif form < 0.24 and may_be_open:
        A, b = box(np.full(size, -(wide := 10.0 ** random.integers(3, 13))), np.full(size, wide))
    if controlled:
        A, b = scipy.linalg.block_diag(A, [[1.0], [-1.0]]), np.append(b, np.full(2, random.choice([0.5, 1.0])))
    units = 10.0 ** random.integers(-6, 7, size + controlled) if random.random() < 0.2 else np.ones(size + controlled)
    return System(kind, layers, (A, b), units, size, reach)
