"""What `torch.save` writes: a zip, or before torch 1.6 a row of pickles."""

import io
from functools import cache, partial
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.network.network import Network
from pipeline.network.readers.options import Options
from pipeline.network.readers.pickles import EXPORT, unpickle
from pipeline.network.readers.state_dicts import network_in
from pipeline.network.readers.torch_modules import STORAGES, Storage
from pipeline.network.reading import open_zip, read_bytes

_MAGIC = 0x1950A86A20F9469CFC6C


def read(path: Path, options: Options) -> Network:
    return network_in(contents(read_bytes(path)), options)


def contents(data: bytes) -> Any:
    return _zipped(data) if data[:2] == b"PK" else _in_a_row(data)


def _zipped(data: bytes) -> Any:
    archive = open_zip(data)
    for entry in archive.infolist():
        entry.CRC = entry.CRC or None  # type: ignore[assignment]  # torch can be told to write 0 for each checksum
    members = {name.partition("/")[2]: name for name in archive.namelist()}
    if "constants.pkl" in members or "data.pkl" not in members:
        raise InputError(f"it is a TorchScript program, or another archive that torch.save did not write{EXPORT}")
    is_big_endian = "byteorder" in members and archive.read(members["byteorder"]) == b"big"
    member = cache(lambda key: archive.read(members["data/" + key]))
    return unpickle(
        archive.read(members["data.pkl"]),
        lambda entry: Storage(partial(member, entry[2]), STORAGES[entry[1].name][0], is_big_endian),
    )


def _in_a_row(data: bytes) -> Any:
    stream, widths, bodies = io.BytesIO(data), {}, dict[str, memoryview]()

    def persistent(entry: tuple[Any, ...]) -> Any:
        if entry[0] == "module":  # a class, with its source
            return entry[1]
        if entry[5:] and entry[5] is not None:
            raise InputError("it has views of storages, as before torch 0.4: load it and save it again")
        kind, widths[entry[2] + ""] = STORAGES[entry[1].name]
        return Storage(lambda: bodies[entry[2]], kind, False)

    if data[:1] != b"\x80" or unpickle(stream) != _MAGIC:
        raise InputError(f"torch.save did not write this file{EXPORT}")
    _version, _system, saved, keys = (unpickle(stream, persistent) for _ in range(4))
    start = stream.tell()
    for key in keys:
        end = start + 8 + widths[key + ""] * int.from_bytes(data[start : start + 8], "little")
        if end > len(data):
            raise InputError("the file is cut short")
        bodies[key], start = memoryview(data)[start + 8 : end], end
    return saved
