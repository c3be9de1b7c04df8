import csv
from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from pipeline.network.network import Layer
from tests.support.networks import cube, linear, random_layers

HILL = pm.Network([([[1.0], [1.0]], [0.5, 0.1]), ([[-4.0, -1.0]], [1.0])])
ZERO = pm.Network([([[1.0]], [0.0]), ([[0.0]], [0.0])])


def verify(network, text, half=1, **options):
    names = [f"X_{i}" for i in range(network.inputs)] + [f"Y_{j}" for j in range(network.outputs)]
    lines = [f"(declare-const {name} Real)" for name in names]
    lines += [f"(assert (<= (- {half}) {name} {half}))" for name in names[: network.inputs] if half]
    Path("property.vnnlib").write_text("\n".join([*lines, text]))
    result = pm.verify(network, "property.vnnlib", **options)
    if result.verdict == "sat":
        np.testing.assert_array_equal(result.outputs, network(result.inputs))
    return result


@pytest.mark.parametrize(
    ("network", "formula", "verdict"),
    [
        (HILL, "(>= Y_0 0.05)", "sat"),
        (HILL, "(>= Y_0 1)", "sat"),
        (HILL, "(> Y_0 1)", "unsat"),
        (HILL, "(>= Y_0 1.0000001)", "unsat"),
        (HILL, "(<= Y_0 -6.1)", "sat"),
        (HILL, "(= Y_0 0.123456)", "sat"),
        (HILL, "(and (>= Y_0 0.5) (or (>= X_0 0) (= X_0 -0.2)))", "unsat"),
        (HILL, "(or (>= Y_0 2) (and (= X_0 -0.2) (<= Y_0 0)))", "sat"),
        (HILL, "(not (<= (+ Y_0 (* 2 X_0)) 0.001))", "unsat"),
        (HILL, "(and (>= X_0 0.5) (<= X_0 0.4))", "unsat"),
        (ZERO, "(>= Y_0 1)", "unsat"),
        (ZERO, "(>= Y_0 0)", "sat"),
        (linear(np.eye(2)), "(and (<= Y_0 Y_1) (>= (- X_0 X_1) 0.01))", "unsat"),
    ],
)
def test_cases_that_can_be_checked_by_hand(network, formula, verdict):
    assert verify(network, f"(assert {formula})").verdict == verdict


def test_unbounded_inputs():
    assert verify(HILL, "(assert (<= Y_0 -1e6))", half=0).inputs[0] >= 1e5
    assert verify(HILL, "(assert (>= Y_0 1.5))", half=0).verdict == "unsat"


def test_a_needle_that_sampling_misses():
    needle = pm.Network([([[1.0, 0]] * 3, [-0.3, -0.3000001, -0.3000002]), ([[1e7, -2e7, 1e7]], [0])])
    assert verify(needle, "(assert (>= Y_0 0.9))").outputs[0] >= 0.9


@pytest.mark.parametrize("inputs", [1, 2, 3, 5])
@pytest.mark.parametrize("seed", range(4))
def test_the_verdict_turns_at_the_exact_maximum(inputs, seed):
    random = np.random.default_rng(seed)
    *hidden, last = random_layers(random, [inputs, 7, 6, 1])
    leaks = random.choice([0, 0, 0.1, -1, 2], 6) if seed % 2 else np.zeros(6)
    network = pm.Network([*(Layer(weights, bias, leaks) for weights, bias in hidden), last])
    (top,) = pm.forward_reach(pm.enumerate_regions(network, cube(inputs))).upper
    assert [verify(network, f"(assert (>= Y_0 {top + gap}))").verdict for gap in (-1e-7, 1e-7)] == ["sat", "unsat"]


def test_many_inputs():
    network = pm.Network([(np.vstack([np.ones(20), -np.ones(20)]), [0, 0]), ([[1, 1]], [0])])
    assert [verify(network, f"(assert (>= Y_0 {level}))").verdict for level in (19.99, 20.01)] == ["sat", "unsat"]


def test_time_runs_out():
    assert verify(HILL, "(assert (>= Y_0 2))", timeout=0).verdict == "timeout"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(assert (<= Y_0 0,5))", "line 4.*decimal comma"),
        ("(assert (<= Y_1 0))", "line 4.*Y_1"),
        ("(declare-const X_1 Real)", "1 inputs"),
        ("(assert (<= (* X_0 Y_0) 0))", "not a linear term"),
        ("(assert (<= Y_0 0)", "never closed"),
        ("(" * 1000, "nested"),
        ("(assert (or (<= Y_0 0) (>= Y_0 1)))" * 40, "limit"),
    ],
    ids=range(7),
)
def test_a_bad_specification_is_refused(text, cause):
    with pytest.raises(pm.InputError, match=f"property.vnnlib.*{cause}"):
        verify(HILL, text)


@pytest.mark.parametrize("hardest", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_acas_xu_verdicts(shared, hardest):
    folder = shared / "published" / "acasxu"
    rows = list(csv.DictReader((folder / "verdicts.csv").read_text().splitlines()))
    assert len(rows) == 72
    for row in (row for row in rows if ((row["network"], row["property"]) == ("3_3", "2")) == hardest):
        result = pm.verify(
            folder / f"ACASXU_run2a_{row['network']}_batch_2000.onnx", folder / f"prop_{row['property']}.vnnlib"
        )
        assert result.verdict == row["verdict"], row


def test_a_published_property_with_or_on_both_sides(shared):
    folder = shared / "published" / "acasxu"
    assert pm.verify(folder / "ACASXU_run2a_1_1_batch_2000.onnx", folder / "prop_6.vnnlib").verdict == "unsat"


@pytest.mark.parametrize("inputs", [1, 2, 5, 30])
@pytest.mark.parametrize(("formula", "verdict"), [("< Y_0 0", "unsat"), ("<= Y_0 0", "sat"), ("> Y_0 1", "unsat")])
def test_a_final_clip_decides_a_network_of_any_size(inputs, formula, verdict):
    *hidden, (weights, bias) = random_layers(np.random.default_rng(0), [inputs, 60, 60, 1])
    bias = np.round(64 * (bias - pm.Network([*hidden, (weights, bias)])(np.zeros(inputs)))) / 64
    clipped = pm.Network(
        [*hidden, (30 * np.vstack([weights, weights]), [30 * bias[0], 30 * bias[0] - 1]), ([[1, -1]], [0])]
    )
    assert verify(clipped, f"(assert ({formula}))").verdict == verdict


@pytest.mark.parametrize("inputs", [1, 3, 5])
def test_a_bound_that_is_touched_along_a_face(inputs):
    """max(s, 0) - s for the sum s of the inputs, which no single neuron bounds."""
    network = pm.Network([(np.ones((1, inputs)), [0]), ([[1]], [0])])
    total = " ".join(f"X_{i}" for i in range(inputs))
    assert [verify(network, f"(assert ({sign} Y_0 (+ {total})))").verdict for sign in ("<", "<=")] == ["unsat", "sat"]


def test_a_sliver_at_the_wall_counts():
    corner = pm.Network([([[1.1, 0.4]], [-1.5]), ([[1.0]], [0.0])])  # as floats, 1.1 + 0.4 is 1.5 + 2^-53
    assert verify(corner, f"(assert (>= Y_0 {2.0**-53!r}))").verdict == "sat"
    assert verify(corner, f"(assert (> Y_0 {2.0**-53!r}))").verdict == "unsat"


def test_rounding_alone_is_never_sat():
    rounding_up = linear([[0.1, 0.2]])  # at (1, 1), floats give 0.30000000000000004, and the true sum is below that
    assert verify(rounding_up, "(assert (>= Y_0 0.30000000000000004))").verdict == "unsat"
    assert verify(rounding_up, "(assert (> Y_0 0.3))").verdict == "unknown"
    assert verify(HILL, "(assert (>= Y_0 1.000000000001))").verdict == "unsat"
    assert verify(linear([[3.0]]), "(assert (= Y_0 1))").inputs == pytest.approx([1 / 3])
