"""From the readouts of one volume to its Scan."""

import logging
import math
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wcrr.chain.items import Scan
from wcrr.chain.placement import Placement, within_grid, without_broken_samples
from wcrr.chain.whiten import NoiseLevel
from wcrr.errors import WcrrError
from wcrr.mrd.averages import merge_averages
from wcrr.mrd.geometry import directions
from wcrr.mrd.header import Encoding, Header
from wcrr.mrd.neurospin import header_shift
from wcrr.mrd.readouts import Readout
from wcrr.mrd.trajectory import carries_trajectory
from wcrr.mrd.units import Unit
from wcrr.mri.oversampling import crop_lines

log = logging.getLogger(__name__)

Shift = Literal["header", "position", "none"]

SHORT_REACH = 0.25
"""A trajectory that ends before this, in cycles per voxel, earns a warning."""


def assemble(
    imaging: list[Readout],
    calibration: list[Readout],
    header: Header,
    unit: Unit | None,
    shift: Shift,
    noise: NoiseLevel | None,
) -> Scan:
    """All readouts have the same coils, and the imaging ones share an encoding space, whose grid the scan takes."""
    origin = imaging[len(imaging) // 2].head.copy()
    encoding = header.encoding(int(origin["encoding_space_ref"]))
    cartesian = not any(carries_trajectory(readout, encoding) for readout in imaging)
    offset = _offset(shift, header, origin)
    placement = Placement(header, encoding.encoded, unit, offset, shift_lines=cartesian and shift == "position")
    imaging, averages = merge_averages(imaging)
    dwells = np.array([readout.head["sample_time_us"] for readout in imaging])
    scan = Scan(
        kspace=placement.place(imaging),
        shape=encoding.encoded.matrix,
        calibration=placement.place(merge_averages(calibration)[0]) if calibration else None,
        noise_std=noise.at(dwells) / math.sqrt(averages) if noise else None,
        origin=origin,
    )
    scan = _with_usable_samples(_without_oversampling(scan, encoding))
    _check_reach(scan)
    return scan


def marked_incomplete(scan: Scan, reason: str) -> Scan:
    log.warning("The scan is incomplete: %s.", reason)
    earlier = scan.facts.get("incomplete")
    return replace(scan, facts=scan.facts | {"incomplete": f"{earlier}; {reason}" if earlier else reason})


def _offset(shift: Shift, header: Header, origin: np.void) -> NDArray[np.float64]:
    if shift == "position":
        return directions(origin) @ origin["position"]
    return header_shift(header) if shift == "header" else np.zeros(3)


def _without_oversampling(scan: Scan, encoding: Encoding) -> Scan:
    """Narrow the grid to the recon field of view along x, if both imaging and calibration are whole lines."""
    z, y, x = scan.shape
    width = min(x, math.ceil(encoding.recon.fov[2] / encoding.encoded.voxel[2] - 1e-3))
    kspace = crop_lines(scan.kspace, width)
    calibration = scan.calibration and crop_lines(scan.calibration, width)
    if kspace is None or (scan.calibration and calibration is None):
        # Lines of calibration still serve better on the grid than between its points.
        return replace(scan, calibration=scan.calibration and (crop_lines(scan.calibration, x) or scan.calibration))
    noise_std = scan.noise_std and scan.noise_std * math.sqrt(len(kspace.readout) / len(scan.kspace.readout))
    return replace(scan, kspace=kspace, shape=(z, y, width), calibration=calibration, noise_std=noise_std)


def _with_usable_samples(scan: Scan) -> Scan:
    total, finite = len(scan.kspace.readout), without_broken_samples(scan.kspace)
    broken = total - len(finite.readout)
    kspace = within_grid(finite, scan.shape, "imaging")
    if not len(kspace.readout):
        raise WcrrError(
            f"None of the scan's {total} samples can be used: {broken} are not finite and {total - broken} lie "
            "outside k-space. Check the conversion of the data, and the header's matrix and encodingLimits."
        )
    calibration = scan.calibration and within_grid(without_broken_samples(scan.calibration), scan.shape, "calibration")
    if calibration and not bool(calibration.samples.any()):
        log.warning("The calibration readouts hold no signal, and are not used.")
        calibration = None
    scan = replace(scan, kspace=kspace, calibration=calibration)
    return marked_incomplete(scan, f"{broken} of {total} samples were not finite") if broken else scan


def _check_reach(scan: Scan) -> None:
    reaches = [float(column.abs().max()) for column in scan.kspace.trajectory.T]
    short = [
        f"{reach:.2g} along k{axis}"
        for axis, size, reach in zip("zyx", scan.shape, reaches, strict=True)
        if size > 1 and reach < SHORT_REACH
    ]
    if short:
        log.warning(
            "The trajectory reaches only %s, where the edge of k-space is 0.5 cycles per voxel. The image will be "
            "blurred, or magnified if buffer.trajectory_unit or the header's matrix is wrong.",
            " and ".join(reversed(short)),
        )
