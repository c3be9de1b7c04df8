"""One small network of our own, written in each format."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import scipy.io
from onnx import TensorProto, helper, numpy_helper

from tests.support.networks import random_layers

LAYERS = [(w.round(3), b.round(3)) for w, b in random_layers(np.random.default_rng(0), [2, 3, 3, 1])]
POINTS = np.random.default_rng(1).uniform(-2, 2, (20, 2))


def expected(points=POINTS):
    for weights, bias in LAYERS[:-1]:
        points = np.maximum(points @ weights.T + bias, 0)
    return points @ LAYERS[-1][0].T + LAYERS[-1][1]


def nnet_text(means="0,0,0,", ranges="1,1,1,"):
    lines = ["// ours", "3,2,1,3,", "2,3,3,1,", "0,", "-5,-5,", "5,5,", means, ranges]
    for weights, bias in LAYERS:
        lines += [",".join(map(str, row)) + "," for row in [*weights, *bias[:, None]]]
    return "\n".join(lines) + "\n"


def onnx_model():
    nodes, constants = [], []
    for k, (weights, bias) in enumerate(LAYERS):
        constants += [numpy_helper.from_array(weights, f"w{k}"), numpy_helper.from_array(bias, f"b{k}")]
        nodes += [helper.make_node("Gemm", [f"h{k}", f"w{k}", f"b{k}"], [f"z{k}"], transB=1)]
        nodes += [helper.make_node("Relu", [f"z{k}"], [f"h{k + 1}"])] if k < 2 else []
    ends = (
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["n", size])] for name, size in (("h0", 2), ("z2", 1))
    )
    return helper.make_model(helper.make_graph(nodes, "ours", *ends, constants))


def _cells(arrays):
    cells = np.empty((1, len(arrays)), object)
    for index, array in enumerate(arrays):
        cells[0, index] = array
    return cells


def _mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        words = [np.array([[ord(letter) for letter in word]], np.uint16) for word in ("relu", "poslin", "linear")]
        for name, arrays in (
            ("W", [w for w, _ in LAYERS]),
            ("b", [b[:, None] for _, b in LAYERS]),
            ("act_fcns", words),
        ):
            cells = [file.create_dataset(f"#refs#/{name}{k}", data=array.T) for k, array in enumerate(arrays)]
            for cell in cells:
                cell.attrs["MATLAB_class"] = np.bytes_("char" if name == "act_fcns" else "double")
            file.create_dataset(name, data=[[cell.ref] for cell in cells], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def keras_config():
    dense = [
        {"name": f"d{k}", "units": len(b), "activation": "relu" if k < 2 else "linear"}
        for k, (_, b) in enumerate(LAYERS)
    ]
    return json.dumps(
        {"class_name": "Sequential", "config": {"layers": [{"class_name": "Dense", "config": c} for c in dense]}}
    )


def _h5(path, whole):
    with h5py.File(path, "w") as file:
        if whole:
            file.attrs["model_config"] = keras_config()
        else:
            path.with_suffix(".json").write_text(keras_config())
        for k, (weights, bias) in enumerate(LAYERS):
            group = file.create_group(f"{'model_weights' * whole}/d{k}")
            group.attrs["weight_names"] = [f"d{k}/kernel:0", f"d{k}/bias:0"]
            group[f"d{k}/kernel:0"], group[f"d{k}/bias:0"] = weights.T, bias


def _keras(path):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        for name, (weights, bias) in zip(("dense", "dense_1", "dense_2"), LAYERS, strict=True):
            file[f"layers/{name}/vars/0"], file[f"layers/{name}/vars/1"] = weights.T, bias
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("config.json", keras_config())
        archive.writestr("model.weights.h5", buffer.getvalue())


WRITERS = {
    "rows.npz": lambda path: np.savez(path, *(part for layer in LAYERS for part in layer)),
    "columns.npz": lambda path: np.savez_compressed(path, *(part.T for layer in LAYERS for part in layer)),
    "torch.npz": lambda path: np.savez(
        path,
        **{
            f"net.{5 * k}.{name}": part
            for k in (2, 0, 1)
            for name, part in zip(("weight", "bias"), LAYERS[k], strict=True)
        },
    ),
    "plain.nnet": lambda path: path.write_text(nnet_text()),
    "plain.onnx": lambda path: path.write_bytes(onnx_model().SerializeToString()),
    "packed.onnx.gz": lambda path: path.write_bytes(gzip.compress(onnx_model().SerializeToString())),
    "nnv.mat": lambda path: scipy.io.savemat(
        path,
        {
            "W": _cells([w for w, _ in LAYERS]),
            "b": _cells([b for _, b in LAYERS]),
            "act_fcns": ["relu", "relu", "linear"],
        },
    ),
    "v73.mat": _mat73,
    "whole.h5": lambda path: _h5(path, True),
    "weights.h5": lambda path: _h5(path, False),
    "model.keras": _keras,
}


def write_sample(name):
    WRITERS[name](Path(name))
    return Path(name)
