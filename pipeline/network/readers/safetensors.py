"""safetensors: a JSON header and the bytes of a state dict."""

import json
import math
from pathlib import Path

from pipeline.errors import InputError
from pipeline.network.network import Network
from pipeline.network.readers.options import Options
from pipeline.network.readers.state_dicts import network_in
from pipeline.network.readers.stored_tensors import StoredTensor
from pipeline.network.reading import check_nesting, read_bytes

MAX_HEADER_BYTES = 2**24
_KINDS = {"F64": "float64", "F32": "float32", "F16": "float16", "BF16": "bfloat16"}
_KINDS |= {"F8_E4M3": "float8_e4m3fn", "F8_E5M2": "float8_e5m2"}


def read(path: Path, options: Options) -> Network:
    data = memoryview(read_bytes(path))
    size = int.from_bytes(data[:8], "little")
    if size > min(len(data) - 8, MAX_HEADER_BYTES):
        raise InputError(f"its header is cut short, or larger than the limit of {MAX_HEADER_BYTES >> 20} MiB")
    check_nesting(text := bytes(data[8 : 8 + size]).decode())
    header, body = json.loads(text), data[8 + size :]
    notes = header.pop("__metadata__", None) or {}
    tensors = {name: _tensor(name, header[name], body) for name in sorted(header)}
    # `save_model` writes one of several tied tensors, and notes its name under the others'.
    copies = {name: source for name, source in notes.items() if source in tensors and name not in tensors}
    tensors |= {name: tensors[source] for name, source in copies.items()}
    return network_in(dict(sorted((notes | tensors).items())), options, copies)


def _tensor(name: str, entry: dict, body: memoryview) -> StoredTensor:
    (start, end), shape, kind = entry["data_offsets"], tuple(entry["shape"]), entry["dtype"]
    if len(shape) > 32 or not all(type(number) is int for number in (*shape, start, end)):
        raise InputError(f"the file is damaged: {name[:80]!r} has an impossible shape")
    width = int(kind.lstrip("BF").split("_")[0]) // 8 if kind in _KINDS else None
    if not 0 <= start <= end <= len(body) or (width and end - start != width * math.prod(shape)):
        raise InputError(f"the data of {name[:80]!r} is cut short, or does not fit its shape")
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return StoredTensor(lambda: body[start:end], _KINDS.get(kind, str(kind)[:20]), shape, strides)
