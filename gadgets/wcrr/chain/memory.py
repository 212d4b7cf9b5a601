"""The refusal of scans that cannot fit into memory."""

import math
import os
from pathlib import Path

from wcrr.errors import WcrrError
from wcrr.mrd.geometry import interpolated_space
from wcrr.mrd.header import Header

CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
BYTES_PER_VOXEL = 8
WORKING_VOLUMES = 16
COMPRESSED_COILS = 8
"""The estimate errs low, so that no scan is refused that might have fitted: a solver's volumes and a few coil maps."""


def check_memory(header: Header, limit_gb: float | None) -> None:
    """Raise if one volume of any encoding space needs more than `limit_gb`, or without it, than the machine has."""
    limit_gb = limit_gb or _machine_bytes() / 1e9
    for encoding in header.encodings:
        spaces = (encoding.encoded, encoding.recon, interpolated_space(encoding))
        z, y, x = largest = max((space.matrix for space in spaces), key=math.prod)
        volumes = (WORKING_VOLUMES + min(header.coils, COMPRESSED_COILS)) * math.prod(encoding.encoded.matrix)
        needed_gb = BYTES_PER_VOXEL * (volumes + 2 * math.prod(largest)) / 1e9
        if needed_gb > limit_gb:
            raise WcrrError(
                f"A grid of {x}x{y}x{z} voxels with {header.coils} coils needs at least {needed_gb:,.1f} GB, but the "
                f"limit is {limit_gb:,.1f} GB. Check the header's matrix and field of view, or set buffer.memory_gb."
            )


def _machine_bytes() -> int:
    limits = [path.read_text().strip() for path in CONTAINER_LIMITS if os.access(path, os.R_OK)]
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *(int(limit) for limit in limits if limit.isdecimal())])
