"""Models as training leaves them, and a squashing last layer."""

import csv
import json
import math
import os
import pickle
import resource
import time
import warnings
import zipfile
from pathlib import Path

import networkx
import numpy as np
import onnx
import pyarrow.parquet
import pytest
import scipy.io
from onnx import TensorProto, helper, numpy_helper

import polymarch as pm
from tests.support.commands import polymarch
from tests.support.mutations import mutated
from tests.support.networks import cube, random_network
from tests.support.onnx_graphs import chain

pytestmark = pytest.mark.filterwarnings("ignore::polymarch.PolymarchWarning")
MUTATIONS = int(os.environ.get("POLYMARCH_MUTATIONS", 400))
OURS = Path(__file__).parents[1] / "fixtures" / "trained"
CALLS = []


def test_trained_models(shared):
    for name, case in json.loads((shared / "trained" / "expected.json").read_text()).items():
        if "refused" in case:  # it is read, but has no regions
            with pytest.raises(pm.InputError, match=case["refused"].lower()):
                pm.enumerate_regions(pm.load_network(shared / "trained" / name))
        else:
            outputs = pm.load_network(shared / "trained" / name)(case["inputs"])
            np.testing.assert_allclose(
                outputs, case["outputs"], atol=1e-5 * np.abs(case["outputs"]).max(), err_msg=name
            )


def test_newer_specifications(shared):
    for row in csv.DictReader((shared / "trained" / "verdicts.csv").read_text().splitlines()):
        assert (
            pm.verify(shared / "trained" / row["network"], shared / "trained" / row["spec"]).verdict == row["verdict"]
        )


def test_older_files_and_vec_normalize():
    expected = json.loads((OURS / "expected.json").read_text())
    for name, normalization in ("legacy.pt", None), ("normalization.h5", None), ("ppo.zip", OURS / "vec_normalize.pkl"):
        network = pm.load_network(OURS / name, normalization)
        np.testing.assert_allclose(network(expected["inputs"]), expected[name], rtol=1e-4, atol=1e-5)
    with pytest.raises(pm.InputError, match="VecNormalize"):
        pm.load_network(OURS / "ppo.zip")


def save_tensors(tensors, **notes):
    header, start = {"__metadata__": notes}, 0
    for name, array in tensors.items():
        header[name] = {"dtype": "F64", "shape": array.shape, "data_offsets": [start, start := start + array.nbytes]}
    text = json.dumps(header).encode()
    Path("m.safetensors").write_bytes(
        len(text).to_bytes(8, "little") + text + b"".join(a.tobytes() for a in tensors.values())
    )
    return "m.safetensors"


def named(network, *names):
    pairs = zip(names, network.layers, strict=True)
    return {f"{n}.{part}": a for n, layer in pairs for part, a in (("weight", layer.weights), ("bias", layer.bias))}


def test_nothing_is_guessed_in_silence():
    actor, critic = random_network(0, 2, 5, 4, 2), random_network(1, 2, 3, 1)
    path = save_tensors(named(actor, "actor.0", "actor.2", "actor.10") | named(critic, "critic.input", "critic.head"))
    with pytest.raises(pm.InputError, match=r"several networks.*actor, critic"):
        pm.load_network(path)
    with pytest.raises(pm.InputError, match="did you mean 'actor'"):
        pm.load_network(path, key="actr")
    with pytest.warns(pm.PolymarchWarning, match="ReLU is assumed"):
        assert pm.load_network(path, key="actor").sha256 == actor.sha256
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert pm.load_network(path, key="critic", activation="relu").sha256 == critic.sha256
        stated = pm.load_network(save_tensors(named(critic, "0", "2"), negative_slope="0.25"))
    assert stated.layers[0].leak.tolist() == [0.25] * 3
    path = save_tensors(named(critic, "a", "b") | {"action_scale": np.ones(1)})
    with pytest.raises(pm.InputError, match="'action_scale' is no part"):
        pm.load_network(path)
    squashed = pm.load_network(path, key="a,b", activation=["relu", "tanh"])
    assert squashed([0.3, 0.1]) == pytest.approx(np.tanh(critic([0.3, 0.1])))
    for activation, cause in ("mish", "smooth"), (["relu"], "list of 2"), ("rleu", "did you mean 'relu'"):
        with pytest.raises(pm.InputError, match=cause):
            pm.load_network(path, key="a,b", activation=activation)


def test_outputs_are_picked(shared):
    path, state = shared / "trained" / "ppo_relu_pendulum.onnx", [0.5, 0.5, 1.0]
    whole, value = pm.load_network(path), pm.load_network(path, outputs=["24"])
    assert value(state) == pytest.approx(whole(state)[1:2]) and 2 * value.neurons == whole.neurons
    assert pm.load_network(path, outputs=[2, 0])(state) == pytest.approx(whole(state)[[2, 0]])
    with pytest.raises(pm.InputError, match="no output 3"):
        pm.load_network(path, outputs=[3])


def harmless():
    CALLS.append("called")


class Trap:
    def __reduce__(self):
        return harmless, ()


def test_what_a_pickle_names_is_refused_and_not_called():
    data = pickle.dumps({"0.weight": Trap()}, protocol=2)
    with zipfile.ZipFile("model.pt", "w") as archive:
        archive.writestr("model/data.pkl", data)
    Path("scaling.pkl").write_bytes(data)
    for arguments in ["model.pt"], [OURS / "legacy.pt", "scaling.pkl"]:
        with pytest.raises(pm.InputError, match=r"names '.*harmless'(.|\n)*torch.onnx.export"):
            pm.load_network(*arguments)
    assert not CALLS
    pickle.loads(data)
    assert CALLS.pop() == "called"


def test_a_pickle_that_doubles_itself_is_refused():
    nest = []
    for _ in range(60):
        nest = [nest, nest]
    with zipfile.ZipFile("model.pt", "w") as archive:
        archive.writestr("model/data.pkl", pickle.dumps(nest))
    with pytest.raises(pm.InputError, match="limit"):
        pm.load_network("model.pt")


def test_a_damaged_file_gives_a_network_or_one_error(shared):
    names = "checkpoint.pth", "sequential_whole.pt", "sequential.safetensors", "sac_pendulum.zip", "dqn_cartpole.zip"
    files = [*(shared / "trained" / name for name in names), OURS / "legacy.pt", OURS / "vec_normalize.pkl"]
    refused, slowest = 0, 0.0
    for seed in range(MUTATIONS):
        file, started = files[seed % len(files)], time.monotonic()
        Path(path := "damaged" + file.suffix).write_bytes(mutated(file.read_bytes(), np.random.default_rng(seed)))
        try:
            assert pm.load_network(*([OURS / "ppo.zip", path] if file.suffix == ".pkl" else [path])).inputs
        except pm.InputError as error:
            assert str(error).startswith(path) and len(str(error)) < 2000
            refused += 1
        slowest = max(slowest, time.monotonic() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{refused} of {MUTATIONS} refused; at most {slowest:.2f} s and {peak >> 10} MiB")
    assert 0 < refused < MUTATIONS


def graph_of(nodes, shape=(1, 1), **constants):
    ends = ([helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)] for name in "xy")
    tensors = [numpy_helper.from_array(np.float32(value), name) for name, value in constants.items()]
    nodes = [helper.make_node(kind, inputs.split(), [output], **dict(*more)) for kind, inputs, output, *more in nodes]
    onnx.save(helper.make_model(helper.make_graph(nodes, "graph", *ends, tensors)), "graph.onnx")
    return "graph.onnx"


@pytest.mark.parametrize("other", ["one", "twice"])
def test_a_where_that_jumps_is_refused(other):
    nodes = [("Greater", "x half", "c"), ("Add", "x x", "twice"), ("Where", f"c x {other}", "y")]
    with pytest.raises(pm.InputError, match=r"Where.*jump"):
        pm.load_network(graph_of(nodes, half=0.5, one=1))


def test_rows_that_differ_or_meet_are_no_batch():
    assert pm.load_network(graph_of([("Mul", "x c", "y")], (2, 3), c=[[1], [1]])).inputs == 3
    assert pm.load_network(graph_of([("Mul", "x c", "y")], (2, 3), c=[[1], [2]])).inputs == 6
    assert pm.load_network(graph_of([("MatMul", "c x", "y")], (2, 3), c=[[1, 1], [1, 1]])).inputs == 6
    assert pm.load_network(graph_of([("Softmax", "x", "y", {"axis": 0})], (2, 3))).inputs == 6


def verdict(network, goal, box="(<= -1 X_0 1)"):
    sides = ("X", network.inputs), ("Y", network.outputs)
    declared = "".join(f"(declare-const {side}_{k} Real)" for side, count in sides for k in range(count))
    Path("goal.vnnlib").write_text(f"{declared} (assert {box}) (assert {goal})")
    return pm.verify(network, "goal.vnnlib").verdict


def test_a_bound_on_a_squashed_output_is_exact():
    nodes = [("Tanh", "x", "t"), ("Mul", "t a", "s"), ("Add", "s b", "u"), ("Clip", "u low high", "y")]
    network = pm.load_network(graph_of(nodes, a=-2, b=1, low=-1, high=3))
    top = 1 + 2 * math.tanh(1)
    assert network([-1.0]) == pytest.approx([top]) and network.neurons == 0
    goals = {f"(>= Y_0 {top - 1e-12})": "sat", f"(>= Y_0 {top + 1e-12})": "unsat", f"(>= Y_0 {top})": "unknown"}
    goals |= {"(>= Y_0 3)": "unsat", "(< Y_0 3)": "sat", "(== Y_0 1)": "sat", "(=> (> X_0 -2) (<= Y_0 -1))": "unsat"}
    assert {goal: verdict(network, goal) for goal in goals} == goals
    assert verdict(network, "(> Y_0 1)", "(<= 0 X_0 1)") == "unsat"
    atlas = pm.enumerate_regions(network, cube(1))
    found = pm.backward_reach(atlas, pm.Polyhedron.box([0], [5]))
    assert [*found.lower, *found.upper] == pytest.approx([-1, math.atanh(0.5)], abs=1e-14)
    for ask in pm.forward_reach, pm.fixed_points, pm.homeomorphism, pm.transitions, pm.control_invariant_set:
        with pytest.raises(pm.InputError, match="ends in tanh"):
            ask(atlas)
    with pytest.raises(pm.InputError, match="ends in tanh"):
        verdict(network, "(<= Y_0 X_0)")


def test_comparisons_of_softmax_outputs_are_exact():
    onnx.save(chain("Softmax", inputs=3), "softmax.onnx")
    atlas = pm.enumerate_regions(pm.load_network("softmax.onnx"), cube(3))
    assert pm.backward_reach(atlas, pm.Polyhedron([[-1, 1, 0], [-1, 0, 1]], [0, 0])).volume == pytest.approx(8 / 3)
    twice = pm.backward_reach(atlas, pm.Polyhedron([[-1, 2, 0]], [0]))
    assert twice.volume == pytest.approx((2 - math.log(2)) ** 2)
    with pytest.raises(pm.InputError, match="ends in softmax"):
        pm.backward_reach(atlas, pm.Polyhedron([[1, 0, 0]], [0.5]))


def test_a_policy_goes_from_init_to_exports_that_name_its_squash(shared):
    policy = shared / "trained" / "sac_pendulum.zip"
    assert json.loads(polymarch("inspect", policy, "--json").stdout)["squash"]["scale"] == [2]
    polymarch("init", policy)
    text = Path("study.toml").read_text()
    assert "lower = [-1.0, -1.0, -8.0]" in text
    Path("study.toml").write_text(
        text.replace("8.0", "0.1") + '[[backward]]\nname = "hard"\nto = { vertices = [[1], [3]] }'
    )
    assert pm.run("study.toml", "store", out="out")["squash"]["functions"] == ["tanh"]
    with pm.open_atlas("study.toml", "store") as atlas:
        states = np.random.default_rng(0).uniform(-1, 1, (500, 3)) * [1, 1, 0.1]
        assert (pm.stored_sets(atlas)["hard"].contains(states) == (atlas.network(states)[:, 0] >= 1)).all()
        assert all(check.passed for check in pm.audit(atlas))
        for form in "json", "npz", "mat", "graphml", "parquet":
            pm.export(atlas, form, f"atlas.{form}")
    notes = [np.load("atlas.npz")["squash"][0], scipy.io.loadmat("atlas.mat")["squash"][0]]
    notes += [networkx.read_graphml("atlas.graphml").graph["squash"]]
    notes += [pyarrow.parquet.read_schema("atlas.parquet/regions.parquet").metadata[b"squash"]]
    assert [json.loads(note) for note in notes] == [json.loads(Path("atlas.json").read_text())["squash"]] * 4


def test_the_preimage_of_a_decision_has_a_volume(shared):
    network = pm.load_network(shared / "exported" / "cartpole.onnx")
    found = pm.backward_reach(pm.enumerate_regions(network, cube(4, 0.1)), pm.Polyhedron([[-1, 1]], [0]))
    outputs = network(np.random.default_rng(0).uniform(-0.1, 0.1, (400_000, 4)))
    assert found.volume == pytest.approx(0.2**4 * (outputs[:, 0] >= outputs[:, 1]).mean(), rel=0.01)
