"""Reading exact amounts from a stream whose sender may be slow, dead or wrong."""

import io
import math
import struct
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from wcrr.errors import WcrrError

TEXT_LIMIT = 2**24
"""Bytes in a configuration, a header or other text."""
ARRAY_LIMIT = 2**31
"""Bytes in one readout, waveform or image."""


class Wire:
    """A little-endian reader that checks each length before it allocates."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self._stream = stream

    def numbers(self, layout: str, what: str) -> tuple[Any, ...]:
        """`layout` is a format of `struct`, and `what` names the bytes in errors."""
        return struct.unpack(f"<{layout}", self.take(struct.calcsize(f"<{layout}"), what))

    def counted(self, length_layout: str, what: str, limit: int = TEXT_LIMIT) -> bytes:
        """A length, then as many bytes."""
        return self.take(self.numbers(length_layout, what)[0], what, limit)

    def take(self, size: int, what: str, limit: int = TEXT_LIMIT) -> bytes:
        _check_size(size, limit, what)
        raw = self._stream.read(size)
        _check_arrived(len(raw), size, what)
        return raw

    def array(self, shape: tuple[int, ...], dtype: DTypeLike, what: str) -> np.ndarray:
        size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
        _check_size(size, ARRAY_LIMIT, what)
        raw = np.empty(size, np.uint8)
        _check_arrived(self._stream.readinto(raw.data) if size else 0, size, what)
        return raw.view(dtype).reshape(shape)

    def record(self, dtype: np.dtype, what: str) -> np.void:
        return self.array((1,), dtype, what)[0]


def _check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise WcrrError(
            f"The stream announces {size:,} bytes for {what}, but the limit is {limit:,}. "
            "It is corrupt, or the sender does not speak Gadgetron's protocol."
        )


def _check_arrived(arrived: int, size: int, what: str) -> None:
    if arrived < size:
        raise WcrrError(f"The connection ended without a CLOSE message, after {arrived} of {size} bytes of {what}.")
