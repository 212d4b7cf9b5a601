"""The device and the cores that the numerics run on."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from wcrr.errors import WcrrError

T = TypeVar("T")

CACHE_BYTES = 8 << 20
"""Temporaries of this size stay in a CPU's cache."""

# Fresh volumes are touched three times as fast in huge pages. Torch reads this when it makes its first tensor.
if Path("/sys/kernel/mm/transparent_hugepage").is_dir():
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def choose_device(name: str) -> torch.device:
    """`auto` is CUDA where there is one, else the CPU."""
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    kind, _, index = name.partition(":")
    if name not in ("auto", "cuda") and not (kind == "cuda" and index.isdecimal()):
        raise WcrrError(f"The device '{name}' is unknown. Use auto, cpu, cuda or cuda:N.")
    if name != "auto" and int(index or 0) >= torch.cuda.device_count():
        raise WcrrError(
            f"The device '{name}' was asked for, but torch sees {torch.cuda.device_count()} CUDA devices. "
            "Set device=auto, or install a CUDA build of torch."
        )
    # Convolutions in TF32 keep three digits, which is too few for a line search.
    torch.backends.cudnn.allow_tf32 = False
    return torch.device("cuda" if name == "auto" else name)


def batch_size(bytes_each: int, device: torch.device) -> int:
    """How many items to work on at once, if the temporaries of one take `bytes_each`."""
    return max(1, CACHE_BYTES // bytes_each)


def cpu_threads() -> int:
    """Every CPU library follows torch's setting, so OMP_NUM_THREADS limits them all."""
    return torch.get_num_threads()


def even_shares(work: int | NDArray[np.integer], least: int = 1) -> list[tuple[int, int]]:
    """A range (first, last) per thread, over `work` equal items or over items with these costs; `least` items each."""
    items = work if isinstance(work, int) else len(work)
    count = max(1, min(cpu_threads(), items // least))
    if isinstance(work, int):
        return list(pairwise(items * n // count for n in range(count + 1)))
    inner = np.searchsorted(work.cumsum(), work.sum() * np.arange(1, count) / count)
    return list(pairwise([0, *inner.tolist(), items]))


def in_parallel(kernel: Callable[..., T], shares: list[tuple[int, int]], *arguments: object) -> list[T]:
    """kernel(first, last, *arguments) for each share. Plain threads, since numba's pool clashes with torch's."""
    with ThreadPoolExecutor(len(shares)) as pool:
        others = [pool.submit(kernel, *share, *arguments) for share in shares[1:]]
        return [kernel(*shares[0], *arguments), *(other.result() for other in others)]
