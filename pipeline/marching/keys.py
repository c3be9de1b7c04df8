"""Ids. A region's id is 96 bits hashed from its atlas and pattern: among 10⁹ regions, two collide with odds of 10⁻¹¹.

Ids are stored, so nothing here may ever change its result.
"""

import numpy as np

from pipeline.geometry.polyhedron import Polyhedron
from pipeline.network.network import Network
from pipeline.numerics.arrays import Array, Bytes, fingerprint
from pipeline.numerics.compiled import kernel, step

ID = np.dtype("S25")
_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)


def atlas_id(network: Network, domain: Polyhedron) -> str:
    """A hash of the weights and of the domain's rows, in any order."""
    rows = np.unique(np.column_stack([domain.A, domain.b]) + 0.0, axis=0)
    return "a" + fingerprint("atlas", network.sha256, rows)[:20]


def seeds_of(atlas: str) -> Array:
    return np.frombuffer(bytes.fromhex(fingerprint("regions", atlas))[:16], "<u8").astype(np.uint64)


def keys_of(patterns: Bytes, seeds: Array) -> Array:
    """Two words for each pattern, whose length is a multiple of eight bytes."""
    keys = np.empty((len(patterns), 2), np.uint64)
    _hash(np.ascontiguousarray(patterns).view("<u8"), seeds, keys)
    return keys


def ids_of(keys: Array) -> Array:
    """Keys as text: an r, so that no tool takes one for a number, and 24 hexadecimal digits."""
    text = np.empty((len(keys), ID.itemsize), np.uint8)
    _spell(np.ascontiguousarray(keys), text)
    return text.view(ID).ravel()


def in_order(ones: Array, others: Array) -> tuple[Array, Array]:
    """The lesser and the greater key of each pair."""
    swap = (ones[:, :1] > others[:, :1]) | ((ones[:, :1] == others[:, :1]) & (ones[:, 1:] > others[:, 1:]))
    return np.where(swap, others, ones), np.where(swap, ones, others)


def keys_from(ids: Array) -> Array:
    """The inverse of `ids_of`."""
    digits = np.ascontiguousarray(ids, ID).view(np.uint8).reshape(-1, ID.itemsize)[:, 1:]
    values = np.where(digits >= ord("a"), digits - (ord("a") - 10), digits - ord("0"))
    packed = np.zeros((len(values), 16), np.uint8)
    packed[:, :12] = values[:, 0::2] << 4 | values[:, 1::2]
    return packed.view(">u8").astype(np.uint64)


@step
def _scramble(word: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def _hash(words: Array, seeds: Array, keys: Array) -> None:
    for row in range(len(words)):
        high, low = seeds[0], seeds[1]
        for column in range(words.shape[1]):
            high, low = _scramble(high ^ words[row, column]), _scramble(low + words[row, column])
        keys[row, 0] = high
        keys[row, 1] = low >> np.uint64(32) << np.uint64(32)


@kernel
def _spell(keys: Array, text: Bytes) -> None:
    for row in range(len(keys)):
        text[row, 0] = 114  # r
        for digit in range(24):
            text[row, 1 + digit] = _DIGITS[keys[row, digit >> 4] >> np.uint64(60 - 4 * (digit & 15)) & np.uint64(15)]
