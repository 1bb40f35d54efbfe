"""A binary heap in an array, for kernels. The least key leaves first, and of equal keys the least value."""

from typing import Any

import numpy as np

from kaldi_ec.jit import routine

HEAP = np.dtype([("key", "f8"), ("value", "i8")])


@routine
def heap_push(heap: Any, size: int, key: float, value: int) -> int:
    """Adds an entry to ``heap[:size]``, which must have room, and returns the new size."""
    at = size
    while at:
        parent = heap[(at - 1) >> 1]
        if parent.key < key or (parent.key == key and parent.value < value):
            break
        heap[at].key, heap[at].value = parent.key, parent.value
        at = (at - 1) >> 1
    heap[at].key, heap[at].value = key, value
    return size + 1


@routine
def heap_pop(heap: Any, size: int) -> int:
    """Removes ``heap[0]``, and returns the new size."""
    size -= 1
    key, value = heap[size].key, heap[size].value
    at = 0
    child = 1
    while child < size:
        if child + 1 < size:
            left, right = heap[child], heap[child + 1]
            # The lesser child, chosen without a branch.
            child += right.key < left.key or (right.key == left.key and right.value < left.value)
        below = heap[child]
        if key < below.key or (key == below.key and value < below.value):
            break
        heap[at].key, heap[at].value = below.key, below.value
        at = child
        child = 2 * child + 1
    heap[at].key, heap[at].value = key, value
    return size
