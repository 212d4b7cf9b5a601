"""An ISMRMRD image, as it travels on the wire and lies in files."""

from dataclasses import dataclass, field

import numpy as np
from ismrmrd.hdf5 import image_header_dtype
from numpy.typing import NDArray

IMAGE_HEADER = image_header_dtype
"""The 198 bytes in front of an image."""

Attributes = dict[str, list[str]]
"""Meta attributes: each name has one or more values."""
FLAWS = ("aliased", "incomplete", "unfinished")
"""The attributes that only a flawed image has."""


@dataclass(frozen=True)
class Image:
    head: np.void
    """A record of type IMAGE_HEADER. Writers take its data type, matrix and channels from `data`."""
    data: NDArray[np.generic]
    """(channel, z, y, x), in one of ISMRMRD's eight types."""
    attributes: Attributes = field(default_factory=dict)
