"""Train the bundled examples' networks. Run it from the repository's root: python scripts/train_examples.py

All draws are seeded. Another BLAS may round differently and so end at slightly different weights.
"""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy.linalg

EXAMPLES = Path("polymarch/examples")
Layers = list[np.ndarray]


def runge_kutta(field: Callable[[np.ndarray], np.ndarray], states: np.ndarray, seconds: float) -> np.ndarray:
    step = seconds / 5
    for _ in range(5):
        first = field(states)
        second = field(states + step / 2 * first)
        third = field(states + step / 2 * second)
        states = states + step / 6 * (first + 2 * second + 2 * third + field(states + step * third))
    return states


def gradients(layers: Layers, inputs: np.ndarray, targets: np.ndarray) -> tuple[float, Layers]:
    """The mean squared error, and its gradient for each of the weights and biases in turn."""
    values = [inputs]
    for weights, bias in zip(layers[0:-2:2], layers[1:-2:2], strict=True):
        values.append(np.maximum(values[-1] @ weights.T + bias, 0))
    residuals = values[-1] @ layers[-2].T + layers[-1] - targets
    slopes, result = 2 * residuals / residuals.size, []
    for weights, below in zip(layers[-2::-2], values[::-1], strict=True):
        result = [slopes.T @ below, slopes.sum(axis=0), *result]
        slopes = slopes @ weights * (below > 0)
    return float((residuals**2).mean()), result


def fit(folder: str, inputs: np.ndarray, targets: np.ndarray, hidden: list[int], steps: int = 60_000) -> None:
    """Adam on standardised data. Writes weights.npz and normalization.npz."""
    random = np.random.default_rng(0)
    scaling = {"X_mean": inputs.mean(0), "X_std": inputs.std(0), "Y_mean": targets.mean(0), "Y_std": targets.std(0)}
    inputs, targets = (inputs - scaling["X_mean"]) / scaling["X_std"], (targets - scaling["Y_mean"]) / scaling["Y_std"]
    layers = []
    for before, after in pairwise([inputs.shape[1], *hidden, targets.shape[1]]):
        layers += [random.normal(size=(after, before)) / np.sqrt(before), random.uniform(-0.5, 0.8, after)]
    means, squares = [0 * part for part in layers], [0 * part for part in layers]
    for step in range(1, steps + 1):
        batch = random.integers(len(inputs), size=256)
        rate = 3e-3 * (1 + np.cos(np.pi * step / steps)) * np.sqrt(1 - 0.999**step) / (1 - 0.9**step)
        for index, slope in enumerate(gradients(layers, inputs[batch], targets[batch])[1]):
            means[index] += 0.1 * (slope - means[index])
            squares[index] += 0.001 * (slope**2 - squares[index])
            layers[index] -= rate * means[index] / (np.sqrt(squares[index]) + 1e-8)
    print(f"{folder}: root mean square error {np.sqrt(gradients(layers, inputs, targets)[0]):.2g} standard deviations")
    (EXAMPLES / folder).mkdir(parents=True, exist_ok=True)
    np.savez(EXAMPLES / folder / "weights.npz", *layers)
    np.savez(EXAMPLES / folder / "normalization.npz", **scaling)


def van_der_pol() -> None:
    """The oscillator in reverse time at 10 Hz, whose limit cycle bounds the origin's basin."""
    states = np.random.default_rng(1).uniform([-2.5, -3], [2.5, 3], (50_000, 2))
    states[::2] *= np.linspace(0, 1, len(states) // 2)[:, None]  # the slow dynamics near the origin need more data

    def field(x: np.ndarray) -> np.ndarray:
        return np.column_stack([-x[:, 1], x[:, 0] + x[:, 1] * (x[:, 0] ** 2 - 1)])

    fit("vanderpol", states, runge_kutta(field, states, 0.1), [32])


def pendulum() -> None:
    """1 kg on a rod of 1 m at 10 Hz. The angle is 0 when upright, and the torque is too weak to lift it from level."""
    inputs = np.random.default_rng(2).uniform([-np.pi, -np.pi, -5], [np.pi, np.pi, 5], (80_000, 3))

    def field(x: np.ndarray) -> np.ndarray:
        return np.column_stack([x[:, 1], 9.81 * np.sin(x[:, 0]) - 0.1 * x[:, 1] + x[:, 2], 0 * x[:, 2]])

    fit("pendulum", inputs, runge_kutta(field, inputs, 0.1)[:, :2], [16, 16])


def balance() -> None:
    """A controller that imitates a softly saturated LQR for the plant in the example's study."""
    state, control, cost = np.array([[1.05, 0.1], [1.0, 1.05]]), np.array([[0.005], [0.1]]), np.array([[0.5]])
    value = scipy.linalg.solve_discrete_are(state, control, np.diag([10.0, 1.0]), cost)
    gain = np.linalg.solve(cost + control.T @ value @ control, control.T @ value @ state)
    states = np.random.default_rng(3).uniform([-1, -3], [1, 3], (50_000, 2))
    fit("balance", states, 5 * np.tanh(-states @ gain.T / 5), [12, 12], steps=20_000)


if __name__ == "__main__":
    van_der_pol()
    pendulum()
    balance()
