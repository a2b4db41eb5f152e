"""Telling a lack of memory, which a smaller batch may cure, from other errors."""

import torch

# Only CUDA's caching allocator has an error type of its own. The others raise a plain RuntimeError with these words.
_PHRASES = (
    "can't allocate memory",  # the CPU, on Linux and macOS
    "not enough memory",  # the CPU, on Windows
    "bad_alloc",  # C++ code that goes round torch's allocator
    "out of memory",  # MPS, and CUDA's driver
    "invalid buffer size",  # MPS, for one tensor over Metal's limit
    "alloc_failed",  # cuBLAS and cuSOLVER
)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return isinstance(error, RuntimeError) and any(phrase in str(error).lower() for phrase in _PHRASES)
