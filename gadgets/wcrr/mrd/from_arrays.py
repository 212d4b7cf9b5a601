"""A header and readouts for data that come as bare arrays. All axes here are in the wire's order, x first."""

import numpy as np
from numpy.typing import NDArray

from wcrr.mrd.header import Header, parse_header
from wcrr.mrd.readouts import READOUT_HEADER, Flag, Readout

_NO_TRAJECTORY = np.empty((0, 0), np.float32)


def bare_header(matrix: tuple[int, int, int], coils: int) -> Header:
    """For a grid of (x, y, z) voxels of 1 mm."""
    sizes = "<x>{}</x><y>{}</y><z>{}</z>".format(*matrix)
    space = f"<encodedSpace><matrixSize>{sizes}</matrixSize><fieldOfView_mm>{sizes}</fieldOfView_mm></encodedSpace>"
    system = (
        f"<acquisitionSystemInformation><receiverChannels>{coils}</receiverChannels></acquisitionSystemInformation>"
    )
    encoding = f"<encoding>{space}<trajectory>other</trajectory></encoding>"
    return parse_header(f"<ismrmrdHeader>{system}{encoding}</ismrmrdHeader>".encode())


def shot_readouts(data: NDArray[np.complex64], trajectory: NDArray[np.float32]) -> list[Readout]:
    """data: (coil, ..., sample). trajectory: (..., sample, 3)."""
    length = data.shape[-1]
    shots = zip(data.reshape(len(data), -1, length).swapaxes(0, 1), trajectory.reshape(-1, length, 3), strict=True)
    return [Readout(_head(), samples, positions) for samples, positions in shots]


def block_readouts(block: NDArray[np.complex64], matrix: tuple[int, int, int]) -> list[Readout]:
    """The Cartesian lines of `block`, (coil, x, y, z), which lies at the centre of the k-space of `matrix`."""
    _, width, lines, partitions = block.shape
    readouts = []
    for line, partition in np.ndindex(lines, partitions):
        head = _head()
        head["center_sample"] = width // 2
        head["idx"]["kspace_encode_step_1"] = line - lines // 2 + matrix[1] // 2
        head["idx"]["kspace_encode_step_2"] = partition - partitions // 2 + matrix[2] // 2
        readouts.append(Readout(head, block[:, :, line, partition], _NO_TRAJECTORY))
    return readouts


def noise_readout(noise: NDArray[np.complex64]) -> Readout:
    """noise: (coil, ...)."""
    head = _head()
    head["flags"] = Flag.NOISE
    return Readout(head, noise.reshape(len(noise), -1), _NO_TRAJECTORY)


def _head() -> np.void:
    """The sizes stay 0: gadgets take them from the arrays, which may be too long for a header to count."""
    head = np.zeros(1, READOUT_HEADER)[0]
    head["sample_time_us"] = 1
    return head
