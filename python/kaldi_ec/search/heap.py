"""A binary heap in an array, for kernels. The least key leaves first, and of equal keys the least value."""

from typing import Any

import numpy as np

from kaldi_ec.jit import routine

HEAP = np.dtype([("key", "f8"), ("value", "i8")])


@routine
def heap_push(heap: Any, size: int, key: float, value: int) -> int:
    """Returns the new size. There must be room."""
    at = size
    while at:
        above = heap[(at - 1) >> 1]
        if above.key < key or (above.key == key and above.value < value):
            break
        heap[at].key, heap[at].value = above.key, above.value
        at = (at - 1) >> 1
    heap[at].key, heap[at].value = key, value
    return size + 1


@routine
def heap_pop(heap: Any, size: int) -> int:
    """Removes ``heap[0]``, and returns the new size."""
    size -= 1
    key, value, at, child = heap[size].key, heap[size].value, 0, 1
    while child < size:
        if child + 1 < size:
            left, right = heap[child], heap[child + 1]
            child += right.key < left.key or (right.key == left.key and right.value < left.value)
        below = heap[child]
        if key < below.key or (key == below.key and value < below.value):
            break
        heap[at].key, heap[at].value = below.key, below.value
        at, child = child, 2 * child + 1
    heap[at].key, heap[at].value = key, value
    return size
