"""Cutting a batch into pieces that the memory holds."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

T = TypeVar("T")
# Only CUDA's caching allocator has an error type of its own. The others raise a plain RuntimeError with these words.
_PHRASES = (
    "can't allocate memory",  # the CPU, on Linux and macOS
    "not enough memory",  # the CPU, on Windows
    "bad_alloc",  # C++ code that goes round torch's allocator
    "out of memory",  # MPS, and CUDA's driver
    "invalid buffer size",  # MPS, for one tensor over Metal's limit
    "alloc_failed",  # cuBLAS and cuSOLVER
)


class Chunks:
    """Runs work in pieces. Their size starts from the memory budget, and halves whenever the device runs out."""

    def __init__(self, size: int) -> None:
        self.size = size

    def attempt(self, most: int, work: Callable[[int], T]) -> tuple[int, T]:
        """Call `work` with the largest size up to `most` that the memory holds. Return that size, and its result."""
        while True:
            size = min(self.size, most)
            try:
                return size, work(size)
            except (RuntimeError, MemoryError) as error:
                if size == 1 or not is_out_of_memory(error):
                    raise
                self.size = (size + 1) // 2

    def each(self, count: int, work: Callable[[slice], T]) -> Iterator[T]:
        """Yield the result of `work` on each piece of `count` items in turn."""
        first = 0

        def on_the_next(size: int) -> T:
            return work(slice(first, first + size))

        while first < count:
            size, result = self.attempt(count - first, on_the_next)
            first += size
            yield result

    def map(self, fits: int, work: Callable[[slice], T]) -> list[T]:
        return list(self.each(fits, work))


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, torch.cuda.OutOfMemoryError | MemoryError):
        return True
    return isinstance(error, RuntimeError) and any(phrase in str(error).lower() for phrase in _PHRASES)
