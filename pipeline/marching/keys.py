"""Ids. A region's id is 96 bits hashed from its atlas and pattern: among 10⁹ regions, two collide with odds of 10⁻¹¹.

Ids are stored, so nothing here may ever change its result.
"""

import numpy as np

from pipeline.geometry.polyhedron import Polyhedron
from pipeline.network.network import Network
from pipeline.numerics.arrays import Array, Bytes, Integers, fingerprint, kernel_array
from pipeline.numerics.compiled import kernel, step

ID = np.dtype("S25")
_DIGITS = np.frombuffer(bytes(range(256)).hex().encode(), np.uint8)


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


def ids_of_pairs(ones: Array, among_ones: Integers, others: Array, among_others: Integers) -> tuple[Array, Array]:
    """The lesser and the greater id of each pair of some of one list of keys and some of another."""
    pairs = np.empty((2, len(among_ones), 2), np.uint64)
    _order(ones, among_ones, others, among_others, pairs)
    return ids_of(pairs[0]), ids_of(pairs[1])


def keys_from(ids: Array) -> Array:
    """The inverse of `ids_of`."""
    keys = np.empty((len(ids), 2), np.uint64)
    _read(kernel_array(np.asarray(ids, ID)).view(np.uint8).reshape(-1, ID.itemsize), keys)
    return keys


def order_of(ids: Array) -> Integers:
    """The indices that sort ids. Their first words nearly always decide, and are far quicker to compare."""
    words = keys_from(ids)[:, 0]
    order = np.argsort(words)
    return order if np.diff(words[order]).all() else np.argsort(ids)


def positions(sorted_ids: Array, ids: Array) -> Integers:
    """Where each of `ids` stands in `sorted_ids`, or -1."""
    if not len(sorted_ids):
        return np.full(len(ids), -1)
    if len(ids) > len(sorted_ids) // 16 and np.diff(words := keys_from(sorted_ids)[:, 0].copy()).all():
        order = np.argsort(wanted := keys_from(ids)[:, 0])  # searching in order keeps to the cache
        places = np.empty(len(ids), np.int64)
        places[order] = np.searchsorted(words, wanted[order])
    else:
        places = np.searchsorted(sorted_ids, ids)
    places = np.minimum(places, len(sorted_ids) - 1)
    return np.where(sorted_ids[places] == ids, places, -1)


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
        for place in range(12):
            byte = np.int64(keys[row, place >> 3] >> np.uint64(56 - 8 * (place & 7))) & 255
            text[row, 1 + 2 * place], text[row, 2 + 2 * place] = _DIGITS[2 * byte], _DIGITS[2 * byte + 1]


@kernel
def _order(ones: Array, among_ones: Integers, others: Array, among_others: Integers, pairs: Array) -> None:
    for pair in range(len(among_ones)):
        one, other = among_ones[pair], among_others[pair]
        deciding = np.int64(ones[one, 0] == others[other, 0])
        side = np.int64(ones[one, deciding] > others[other, deciding])
        for word in range(2):
            pairs[side, pair, word], pairs[1 - side, pair, word] = ones[one, word], others[other, word]


@kernel
def _read(text: Bytes, keys: Array) -> None:
    for row in range(len(keys)):
        for word in range(2):
            value = 0
            for place in range(1 + 16 * word, 17 + 8 * word):
                value = value << 4 | (text[row, place] & 15) + 9 * (text[row, place] >> 6)
            keys[row, word] = value << 32 * word
