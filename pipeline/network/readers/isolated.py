"""Unpacking HDF5 and MAT files in a process of their own.

Their C readers can crash or spin on a damaged file. The child, `containers.py`, answers with plain data only.
"""

import io
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.network.reading import MAX_MEMBERS, MAX_NESTING, MAX_UNPACKED_BYTES

_SECONDS, _BYTES_EACH_SECOND = 15, 2**22


def unpack(kind: str, data: bytes) -> dict[str, Any]:
    """A "mat" or "hdf5" file as dicts, lists, strings and arrays. HDF5 attributes get an @ before their names."""
    limits = map(str, (MAX_UNPACKED_BYTES, MAX_NESTING, MAX_MEMBERS))
    command = [sys.executable, "-P", str(Path(__file__).with_name("containers.py")), kind, *limits]
    try:
        child = subprocess.run(
            command, input=data, capture_output=True, timeout=_SECONDS + len(data) / _BYTES_EACH_SECOND
        )
    except subprocess.TimeoutExpired:
        raise InputError("the file is damaged: reading it does not end") from None
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().splitlines()
        raise InputError(said[-1] if said and child.returncode == 2 else "the file is damaged: it crashes its reader")
    with np.load(io.BytesIO(child.stdout)) as arrays:
        tree = json.loads(str(arrays["tree"]), object_hook=lambda node: arrays[node[""]] if "" in node else node)
    return dict(tree)
