"""JAX's default random numbers, bit for bit. A key is held as one number of 64 bits."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfdd.codegen.graph import Node, Unsupported
from jaxfdd.codegen.tensors import Index, Shape, Tensor, flat

KEY, _WORD = np.dtype(np.uint64), np.dtype(np.uint32)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def key_type(dtype: np.dtype) -> Any:
    """The type that stands for a type of key."""
    if str(dtype) != "key<fry>" or not getattr(jax.config, "jax_threefry_partitionable", True):
        raise Unsupported("it draws from another generator than JAX's default")
    return KEY


def _halves(number: Node) -> tuple[Node, Node]:
    return (number >> 32).to(_WORD), number.to(_WORD)


def _joined(high: Node, low: Node) -> Node:
    return (high.to(KEY) << 32) | low.to(KEY)


def _hashed(key: Node, counter: Node) -> tuple[Node, Node]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    words = [*_halves(key)]
    words.append(words[0] ^ words[1] ^ _PARITY)
    x, y = (half + word for half, word in zip(_halves(counter.to(KEY)), words, strict=False))
    for block in range(5):
        for turn in _ROTATIONS[block % 2]:
            x += y
            y = ((y << turn) | (y >> (32 - turn))) ^ x
        x, y = x + words[(block + 1) % 3], y + (words[(block + 2) % 3] + (block + 1))
    return x, y


def _from_counters(shape: Shape, keys: Tensor, dtype: np.dtype, finish: Callable[[Node, Node], Node]) -> Tensor:
    """For each key, the hashes of 0, 1, 2, … in the remaining axes."""
    own = len(keys.reusable().shape)

    def entry(index: Index) -> Node:
        return finish(*_hashed(keys[index[:own]], keys.graph.place(flat(index[own:], shape[own:]))))

    return Tensor(keys.graph, shape, dtype, entry, 120)


def _bits(shape: Shape, /, keys: Tensor, bit_width: int, **_: object) -> Tensor:
    dtype = np.dtype(f"u{bit_width // 8}")
    return _from_counters(shape, keys, dtype, _joined if bit_width == 64 else lambda x, y: (x ^ y).to(dtype))


def _unwrap(shape: Shape, keys: Tensor) -> Tensor:
    def entry(index: Index) -> Node:
        return keys.graph.place(index[-1]).equals(0).choose(*_halves(keys[index[:-1]]))

    return Tensor(keys.graph, shape, _WORD, entry, keys.cost + 2)


def _wrap(shape: Shape, words: Tensor, **_: object) -> Tensor:
    return Tensor(words.graph, shape, KEY, lambda i: _joined(words[(*i, 0)], words[(*i, 1)]), 2 * words.cost + 2)


SCALAR_RULES: dict[str, Callable[..., Node]] = {
    "random_fold_in": lambda key, number: _joined(*_hashed(key, number)),
    "random_seed": lambda seed: seed.bits_as(f"u{seed.dtype.itemsize}").to(KEY),
}
RULES: dict[str, Callable[..., Tensor]] = {
    "random_bits": _bits,
    "random_split": lambda shape, /, keys, **_: _from_counters(shape, keys, KEY, _joined),
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
}
