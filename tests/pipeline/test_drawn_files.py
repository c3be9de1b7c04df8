"""Drawn files are read as their own library evaluates them, or what is not is named."""

import os
import re
import warnings
from collections import Counter

import numpy as np
import onnx
import onnxruntime
import pytest

import polymarch as pm
from tests.support.onnx_constants import ConstantGraph

GRAPHS, CHECKPOINTS = int(os.environ.get("POLYMARCH_GRAPHS", 2000)), int(os.environ.get("POLYMARCH_CHECKPOINTS", 500))


def test_constants_fold_as_in_onnx_runtime():
    settings, outcomes, seed = onnxruntime.SessionOptions(), Counter(), 0
    settings.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    settings.log_severity_level, settings.intra_op_num_threads = 4, 1
    errors, state = onnxruntime.capi.onnxruntime_pybind11_state, np.float32([[1, -2, 3]])
    while outcomes.total() < GRAPHS:
        model = ConstantGraph(seed := seed + 1).model()
        try:
            (expected,) = onnxruntime.InferenceSession(model.SerializeToString(), settings).run(None, {"x": state})
        except (errors.NotImplemented, errors.InvalidGraph):  # a type that the runtime or the opset lacks
            continue
        onnx.save(model, "m.onnx")
        try:
            found = pm.load_network("m.onnx")(state)
        except pm.InputError as error:
            assert "ONNX defines no result" in str(error) and " in node " in str(error), seed
            outcomes["refused"] += 1
        else:
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6, err_msg=f"seed {seed}")
            outcomes["right"] += 1
    print(outcomes)
    assert outcomes["refused"] < GRAPHS / 8


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_checkpoints_are_read_as_torch_evaluates_them():
    torch, outcomes = pytest.importorskip("torch"), Counter()
    from tests.support.torch_checkpoints import Drawn

    for seed in range(CHECKPOINTS):
        drawn = Drawn(seed)
        states = 2 * torch.randn(20, drawn.inputs)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                found = pm.load_network(drawn.path, **drawn.options)(states.numpy())
            except pm.InputError as error:
                found, said = None, [error]
        text = " ".join(str(getattr(entry, "message", entry)) for entry in said)
        if re.search(r"order is not clear: \w|on which side of '", text):
            outcomes["refused, as the order of named layers is open"] += 1
        elif drawn.beyond:
            assert any(word in text for word in drawn.beyond), (seed, text)
            outcomes["refused by name" if found is None else "named in a warning"] += 1
        else:
            assert found is not None and "not applied" not in text, (seed, text)
            np.testing.assert_allclose(found, drawn.model(states).detach(), 1e-4, 1e-4, err_msg=f"seed {seed}")
            outcomes["right"] += 1
    print(outcomes)
    assert outcomes["right"] > CHECKPOINTS * 0.45
