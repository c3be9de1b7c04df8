"""A file is read as its own framework runs it, or refused by name."""

import json
import os
import shutil
import warnings
import zipfile
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import scipy.io
from onnx import TensorProto, helper, numpy_helper

import polymarch as pm
from pipeline.network.circuit import floors_of_format_1
from tests.support.commands import write_study
from tests.support.networks import cube, linear
from tests.support.onnx_graphs import FAR, Graph, chain
from tests.support.published import ROOT

MODELS = int(os.environ.get("POLYMARCH_RANDOM_MODELS", 60))


def assert_agrees(network, theirs, seed):
    atlas = pm.enumerate_regions(network, cube(network.inputs))
    assert atlas.complete
    for point in np.random.default_rng(seed).uniform(-1, 1, (12, network.inputs)).astype(np.float32):
        expected, region = np.ravel(theirs(point)), atlas.locate(point)
        for ours in (network(point), region.C @ point + region.d):
            np.testing.assert_allclose(ours, expected, atol=1e-4 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("seed", sorted({*range(MODELS), 968, 1734}))  # these two put a far floor under a zero
def test_random_graphs_agree_with_onnx_runtime(seed):
    graph = Graph(seed)
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(graph.model().SerializeToString(), options)
    onnx.save(graph.model(), "model.onnx", save_as_external_data=seed % 7 == 0, size_threshold=48, location="data.bin")
    assert_agrees(pm.load_network("model.onnx"), lambda x: session.run(None, {"x": x.reshape(graph.input_shape)}), seed)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(MODELS))
def test_random_models_agree_with_keras(seed):
    from tests.support.keras_models import random_model

    model, path = random_model(seed), "model.h5" if seed % 4 == 3 else "model.keras"
    model.save(path)
    assert_agrees(pm.load_network(path), lambda x: model(x[None]), seed)


def one_node(operator, *constants, kind=TensorProto.FLOAT, **attributes):
    tensors = [numpy_helper.from_array(np.asarray(value), f"c{k}") for k, value in enumerate(constants)]
    node = helper.make_node(operator, ["x", *(tensor.name for tensor in tensors)], ["y"], **attributes)
    ends = ([helper.make_tensor_value_info(name, kind, [1, 1])] for name in "xy")
    onnx.save(helper.make_model(helper.make_graph([node], "one", *ends, tensors)), "one.onnx")
    return "one.onnx"


def specification(goal, box="(<= 0 X_0 1)", sort="Real"):
    text = f"(declare-const X_0 {sort}) (declare-const Y_0 Real) (assert {box}) (assert {goal})"
    Path("goal.vnnlib").write_text(text)
    return "goal.vnnlib"


@pytest.mark.parametrize("far", FAR)
def test_a_far_bound_costs_no_digits(far):
    bound, controller = np.float32(far), linear([[-0.5]], [0.1])
    for operator, *bounds in ("Min", bound), ("Max", -bound), ("Clip", -bound, np.float32(6)), ("Clip", -bound, bound):
        model = one_node(operator, *bounds)
        assert pm.load_network(model)([[0.1], [1e-9]]).ravel().tolist() == [0.1, 1e-9]
        assert pm.verify(model, specification("(>= Y_0 0.999)"), timeout=60).verdict == "sat"
        assert pm.verify(model, specification("(>= Y_0 1.001)"), timeout=60).verdict == "unsat"
    loop = pm.closed_loop(controller, A=[[1.0]], B=[[1.0]], control_lower=[-far], control_upper=[0.5])
    assert loop([[-3.0], [1.0], [4 * far]]).ravel() == pytest.approx([-2.5, 0.6, 3 * far], rel=1e-15)
    for domain in cube(1, 4), pm.Polyhedron.box([-np.inf], [np.inf]):
        atlas = pm.enumerate_regions(loop, domain)
        assert [fixed.point[0] for fixed in pm.fixed_points(atlas)] == pytest.approx([0.2], rel=1e-14)
        assert [atlas.locate([x]).C[0, 0] for x in (-1, 0)] == [1, 0.5]


def test_an_atlas_that_was_stored_for_a_far_floor_is_still_found():
    study = write_study(linear([[-0.5]]), "[plant]\nA = [[1.0]]\nB = [[1.0]]\ncontrol_lower = [-1e6]")
    with floors_of_format_1():
        earlier = pm.run(study, "store")["atlas"]["id"]
    with pytest.warns(pm.PolymarchWarning, match="far bounds"), pm.open_atlas(study, "store") as atlas:
        assert atlas.id == earlier
    assert pm.run(study, "store")["atlas"]["id"] != earlier


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: one_node("Div", np.int64(2), kind=TensorProto.INT64), "INT64"),
        (lambda: one_node("Relu", alpha=0.1), "'alpha'"),
        (lambda: one_node("Relu", np.float32(1)), "2 inputs"),
        (lambda: one_node("Dropout", is_test=0), "training"),
        (lambda: one_node("Mul", np.complex64(1j)), "complex"),
    ],
)
def test_what_an_onnx_node_has_beyond_the_known_is_refused(make, cause):
    with pytest.raises(pm.InputError, match=cause):
        pm.load_network(make())


def test_bfloat16_weights_keep_their_values():
    model = chain("Mul", inputs=2)
    model.graph.node[0].input.append("factor")
    bits = np.array([0x3FC0, 0xC020], "<u2").tobytes()
    model.graph.initializer.append(TensorProto(name="factor", data_type=TensorProto.BFLOAT16, dims=[2], raw_data=bits))
    onnx.save(model, "model.onnx")
    assert pm.load_network("model.onnx")([1, 1]).tolist() == [1.5, -2.5]


@pytest.mark.filterwarnings("ignore")
def test_what_a_keras_model_has_beyond_the_known_is_refused():
    from tests.support.keras_models import keras, layers

    def leaky_relu(x):
        return keras.ops.maximum(x, 0.01 * x)

    class Dense(layers.Dense):
        def call(self, x):
            return 2 * super().call(x)

    x = keras.Input((2,))
    for y, cause in (
        (layers.Activation(leaky_relu)(x), "leaky_relu .* not Keras's own"),
        (Dense(2)(x), "Dense .* not Keras's own"),
        (layers.Add()([x, x, np.float32([[10, 20]])]), "constant operand"),
        (layers.Dropout(0.5)(x, training=True), "training=True"),
        (layers.ReLU(threshold=0.5)(x), "ReLU"),
        (layers.Identity(dtype="int32")(x), "int32"),
    ):
        keras.Model(x, y).save("model.keras")
        with pytest.raises(pm.InputError, match=cause):
            pm.load_network("model.keras")
    keras.Model(x, layers.ReLU()(x)).save("plain.keras")
    with zipfile.ZipFile("plain.keras") as plain, zipfile.ZipFile("model.keras", "w") as changed:
        config = json.loads(plain.read("config.json"))
        config["config"]["layers"][1]["config"]["sharpness"] = 2
        changed.writestr("config.json", json.dumps(config))
        changed.writestr("model.weights.h5", plain.read("model.weights.h5"))
    with pytest.raises(pm.InputError, match="'sharpness'"):
        pm.load_network("model.keras")


def test_every_variable_of_a_mat_file_counts():
    weights, biases = np.empty(2, object), np.empty(2, object)
    weights[:], biases[:] = (np.array([[1.0], [2.0]]), np.ones((1, 2))), (np.zeros((2, 1)), np.zeros((1, 1)))

    def load(**more):
        scipy.io.savemat("model.mat", {"W": weights, "b": biases, "number_of_layers": 2, **more})
        return pm.load_network("model.mat")

    assert load(activation_fcns=np.array(["satlins", "linear"], object))([-2]).tolist() == [-2]
    assert load(activation_fcns=np.array(["tansig", "linear"], object))([1]) == pytest.approx(np.tanh([1, 2]).sum())
    with pytest.raises(pm.InputError, match="'output_offset'"):
        load(output_offset=1.0)


def test_a_variable_that_is_not_real_is_refused():
    with pytest.raises(pm.InputError, match="line 1: X_0 is declared as 'Int'"):
        pm.verify(one_node("Identity"), specification("(<= 0.25 Y_0 0.75)", sort="Int"))


def test_a_specification_beyond_the_limits_of_the_file_gets_a_warning():
    network = linear([[1.0]])
    network.input_limits = np.array([100.0]), np.array([200.0])
    with pytest.warns(pm.PolymarchWarning, match="normalised units"):
        assert pm.verify(network, specification("(>= Y_0 2)")).verdict == "unsat"


def test_an_npz_of_a_sequential_with_two_dense_layers_in_a_row_gets_a_warning():
    np.savez("model.npz", **{f"net.{number}.weight": [[-1.0]] for number in (0, 2, 3)})
    with pytest.warns(pm.PolymarchWarning, match="between 'net.2' and 'net.3'"):
        pm.load_network("model.npz")
    with warnings.catch_warnings(action="error"):
        assert pm.load_network("model.npz", activation=["relu", "linear", "linear"])([-2]).tolist() == [2]


@pytest.mark.parametrize("name", ["policy.pkl", "vec_normalize.pkl", "policy/vecnormalize_old.pkl"])
def test_statistics_beside_a_policy_are_named(name):
    shutil.copy(ROOT / "polymarch/examples/swing-up/policy.zip", "policy.zip")
    Path("policy").mkdir()
    shutil.copy(ROOT / "tests/fixtures/trained/vec_normalize.pkl", name)
    with pytest.warns(pm.PolymarchWarning, match=f"{name} beside the policy is not applied"):
        pm.load_network("policy.zip")
    with warnings.catch_warnings(action="error"):
        assert pm.load_network("policy.zip", name).normalization is not None
