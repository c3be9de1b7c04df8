import gzip
import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import onnx
import pytest

import polymarch as pm
from pipeline.network import reading
from tests.support import samples
from tests.support.networks import cube
from tests.support.onnx_graphs import Graph, chain


def test_exported_models(shared):
    for name, case in json.loads((shared / "exported" / "expected.json").read_text()).items():
        if "refused" in case:
            with pytest.raises(pm.InputError, match=case["refused"]):
                pm.load_network(shared / "exported" / name)
        else:
            outputs = pm.load_network(shared / "exported" / name)(case["inputs"])
            np.testing.assert_allclose(
                outputs, case["outputs"], atol=1e-4 * np.abs(case["outputs"]).max(), err_msg=name
            )


@pytest.mark.parametrize("name", samples.WRITERS)
def test_every_format_gives_the_same_network(name):
    path = samples.write_sample(name)
    stem, extension = name.split(".", 1)
    network = pm.load_network(path.rename(f"{stem}.{extension.upper()}"))
    np.testing.assert_allclose(network(samples.POINTS), samples.expected(), atol=1e-14)
    assert network.sha256 == pm.Network(samples.LAYERS).sha256 or name.endswith("nnet")


def test_carried_values_leaks_and_saturation_add_no_regions():
    def regions(*steps):
        graph = Graph(1)
        graph.nodes, graph.value, graph.shape = [], "x", (1, 3)
        for step in steps:
            step(graph)
        onnx.save(graph.model(), "model.onnx")
        return len(pm.enumerate_regions(pm.load_network("model.onnx"), cube(3)))

    assert regions(Graph.leaky) == regions(Graph.absolute) == 8
    assert regions(Graph.clip) == 27
    assert (
        regions(lambda g: g.apply("Add", g.constant([0.5, 3.0, 3.0])), Graph.leaky, lambda g: g.apply("Add", "x")) == 2
    )


def test_a_smooth_activation_is_read_or_named():
    onnx.save(chain("Sigmoid", "Relu", "Softplus"), "smooth.onnx")
    assert pm.load_network("smooth.onnx").smooth_activations == ["sigmoid", "softplus"]
    onnx.save(chain("Softmax", "Relu"), "inner.onnx")
    with pytest.raises(pm.InputError, match=r"^inner.onnx: Softmax in node 'step0' may only come last"):
        pm.load_network("inner.onnx")
    onnx.save(chain("Relu", "Softsign"), "last.onnx")
    with pytest.raises(pm.InputError, match=r"^last.onnx: Softsign in node 'step1' is not supported"):
        pm.load_network("last.onnx")


@pytest.mark.parametrize("location", ["../data.bin", "link.bin", "absolute"])
def test_external_data_must_lie_in_the_models_folder(location, tmp_path):
    model = samples.onnx_model()
    tensor = model.graph.initializer[0]
    Path("data.bin").write_bytes(tensor.raw_data)
    tensor.ClearField("raw_data")
    tensor.data_location = onnx.TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value=str(tmp_path / "data.bin") if location == "absolute" else location)
    Path("model").mkdir()
    Path("model/link.bin").symlink_to(tmp_path / "data.bin")
    Path("model/model.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(pm.InputError, match="outside the model's folder"):
        pm.load_network("model/model.onnx")


def test_nothing_is_unpickled():
    np.savez("objects.npz", np.array([np.zeros(2), np.zeros(3)], object))
    Path("model.PKL").write_bytes(b"\x80\x02")
    for name, words in (("objects.npz", "pickled"), ("model.PKL", "torch.onnx.export")):
        with pytest.raises(pm.InputError, match=words):
            pm.load_network(name)


def test_square_matrices_need_an_orientation():
    np.savez("square.npz", [[1.0, 2.0], [0.0, 1.0]], [0.0, 0.0])
    with pytest.raises(pm.InputError, match=r"square\.npz.*orientation"):
        pm.load_network("square.npz")
    assert [pm.load_network("square.npz", orientation=way)([0, 1])[0] for way in ("rows", "columns")] == [2, 0]


def test_normalization_and_limits():
    Path("scaled.nnet").write_text(samples.nnet_text(means="1,2,3", ranges="4,5,6"))
    np.savez("scaling.npz", X_mean=[1, 2], X_std=[4, 5], Y_mean=[3], Y_std=[6])
    expected = 3 + 6 * samples.expected((samples.POINTS - [1, 2]) / [4, 5])
    for network in (pm.load_network(samples.write_sample("rows.npz"), "scaling.npz"), pm.load_network("scaled.nnet")):
        np.testing.assert_allclose(network(samples.POINTS), expected)
    with pytest.warns(pm.PolymarchWarning, match="beyond the limits"):
        pm.enumerate_regions(network, cube(2, 6))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_nnet_as_people_save_it(encoding):
    text = samples.nnet_text().replace("// ours", "// café").replace(",", " , ").replace("\n", "\r\n\r\n")
    Path("réseau.nnet").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(
        pm.load_network("réseau.nnet")(samples.POINTS), pm.Network(samples.LAYERS)(samples.POINTS)
    )


@pytest.mark.parametrize("separator", [",", ";"])
def test_a_decimal_comma_is_named_with_its_line(separator):
    Path("comma.nnet").write_text(samples.nnet_text().replace(",", separator).replace(".", ","))
    with pytest.raises(pm.InputError, match=r"comma\.nnet: line 9: .*decimal comma"):
        pm.load_network("comma.nnet")


def test_input_past_a_limit_is_refused():
    Path("huge.nnet").write_text("1,2,9000000,2\n2,9000000\n")
    with Path("large.onnx").open("wb") as file:
        file.truncate(reading.MAX_FILE_BYTES + 1)
    with zipfile.ZipFile("bomb.npz", "w") as archive:
        archive.writestr("arr_0.npy", b"0")
        archive.filelist[0].file_size = reading.MAX_UNPACKED_BYTES + 1
    onnx.save(chain("Relu", inputs=10**9), "wide.onnx")
    samples.write_sample("weights.h5").with_suffix(".json").write_text("[" * 100_000)
    for name in ("huge.nnet", "large.onnx", "bomb.npz", "wide.onnx", "weights.h5"):
        with pytest.raises(pm.InputError, match="limit"):
            pm.load_network(name)
    Path("bomb.gz").write_bytes(gzip.compress(bytes(2**21)))
    with pytest.raises(pm.InputError, match="limit"):
        reading.read_bytes(Path("bomb.gz"), limit=2**20)


@pytest.mark.parametrize("name", samples.WRITERS)
def test_damaged_files_load_or_raise_our_error(name):
    path, random, refused = samples.write_sample(name), np.random.default_rng(0), 0
    original = np.frombuffer(path.read_bytes(), np.uint8)
    for turn in range(4 if name.endswith(("mat", "h5", "keras")) else 300):  # those start a process each
        damaged = original[: random.integers(len(original)) if turn % 3 == 0 else None].copy()
        places = random.integers(len(original), size=1 + len(original) // 400)
        damaged[places[places < len(damaged)]] = random.integers(256)
        path.write_bytes(damaged.tobytes())
        try:
            assert pm.load_network(path).inputs > 0
        except pm.InputError as error:
            assert name in str(error)
            refused += 1
    assert refused


def test_keras_tensors_keep_their_axes_through_an_inner_model():
    def layer(kind, name, *sources, **config):
        nodes = [[[source, 0, 0] for source in sources]] if sources else []
        return {"class_name": kind, "config": {"name": name, **config}, "inbound_nodes": nodes}

    inner = [layer("Dense", "dense", units=3, activation="relu", use_bias=False), layer("Flatten", "flat")]
    layers = [
        layer("InputLayer", "b", batch_shape=[None, 2, 1]),
        layer("InputLayer", "a", batch_shape=[None, 1, 2]),
        layer("Add", "sum", "a", "b"),
        layer("Concatenate", "joined", "sum", "b", axis=-1),
        layer("Sequential", "inner", "joined", layers=inner),
    ]
    ends = {"input_layers": {"b": ["b", 0, 0], "a": ["a", 0, 0]}, "output_layers": ["inner", 0, 0]}
    kernel, points = (np.random.default_rng(0).normal(size=size) for size in ((3, 3), (20, 4)))
    with h5py.File("model.h5", "w") as file:
        file.attrs["model_config"] = json.dumps(layer("Functional", "model", layers=layers, **ends))
        file["model_weights/inner/dense/kernel:0"] = kernel
        file["model_weights/inner"].attrs["weight_names"] = ["dense/kernel:0"]
    a, b = points[:, None, :2], points[:, 2:, None]
    wanted = np.maximum(np.concatenate([a + b, b], axis=-1) @ kernel, 0).reshape(20, -1)
    assert np.allclose(pm.load_network("model.h5")(points), wanted, rtol=0, atol=1e-12)
