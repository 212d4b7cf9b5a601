"""The gadget `motion`: rigid motion of the volunteer, found in the imaging data and undone."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from wcrr.calibration.coarse import first_coils, least_squares, resampled, uniform_weights
from wcrr.calibration.motion.poses import aligned, along_xyz, spread_mm
from wcrr.calibration.motion.search import Estimate, MotionSearch
from wcrr.data.calibration import Calibration
from wcrr.data.kspace import KSpace
from wcrr.data.scan import CORRECTIONS, SUSPECT, Scan
from wcrr.errors import WcrrError
from wcrr.operators.forward_model import forward_model
from wcrr.operators.fourier import crop_or_pad, to_image, to_kspace
from wcrr.steps.base.correction_gadget import CorrectionGadget
from wcrr.utils.memory import trim_heap
from wcrr.utils.progress import stage

log = logging.getLogger(__name__)

LEAST_SPREAD, LEAST_GAIN = 0.04, 0.005
"""Poses are applied if they scatter by this share of a voxel, and lower the residual by this share."""
MOST_UNCERTAINTY = 0.15
"""Poses that still change by this share of their scatter, and of a voxel, have not converged."""
TELLING = 0.25
"""Poses that scatter by this share of a voxel, and yet cannot be applied, put the image in doubt."""
MOST_SPREAD_MM = 5.0
"""Beyond this, the coils see the head so differently from pose to pose that the image stays clearly worse."""
MOST_DROPPED, MOST_STRETCHES = 0.1, 24
"""With a larger share of the shots dropped, or more stretches of rest or drift, the poses have not kept up."""
DETAIL_STEPS = 3


@dataclass(kw_only=True)
class Motion(CorrectionGadget):
    """Finds sudden moves and slow drift of a rigid object in the imaging data, and undoes them."""

    def correct(self, scan: Scan) -> list[object]:
        """Return the scan in the pose of its start, after a new preview if it has had one and has moved."""
        self.maps_of(scan)
        with stage("motion"):
            result = self._searched(scan)
        trim_heap()
        if scan.initial_image is None or result.kspace is scan.kspace or result.initial_image is None:
            return [result]
        return [result.volume(result.initial_image, {"method": "CG-SENSE"}, preview=True), result]

    def _searched(self, scan: Scan) -> Scan:
        search = MotionSearch(scan)
        if not search.has_enough_shots:
            log.info("Too few shots cross the centre of k-space to look for motion.")
            return scan
        if self.mode == "auto" and not search.is_interleaved:
            log.info("The shots are not interleaved in k-space, so their poses cannot be estimated.")
            changes = search.shows_a_change()
            return _to_repeat(scan, "likely motion", "its order of shots allows no correction") if changes else scan
        still = scan.found(poses=along_xyz(search.rest)) if search.fits_at_rest else scan
        if self.mode == "auto" and not search.shows_a_change():
            return still
        estimate = search.estimate()
        spread, voxel = spread_mm(estimate.poses), scan.geometry.voxel_mm[np.array(scan.shape) > 1].min()
        log.info("Poses that scatter by %.2f mm lower the residual by %.1f%%.", spread, 100 * estimate.gain)
        if estimate.timeline.is_still or (self.mode == "auto" and spread < LEAST_SPREAD * voxel):
            return still
        if self.mode == "on" or (
            estimate.gain >= LEAST_GAIN and estimate.uncertainty_mm < MOST_UNCERTAINTY * max(spread, voxel)
        ):
            return _corrected(scan, search, estimate)
        return _to_repeat(scan, "likely motion", "no rigid poses explain it") if spread > TELLING * voxel else still


def _to_repeat(scan: Scan, cause: str, detail: str) -> Scan:
    return scan.marked(SUSPECT, f"{cause}, repeat the scan: {detail}")


def _corrected(scan: Scan, search: MotionSearch, estimate: Estimate) -> Scan:
    """Return the scan with its samples aligned, and with a new initial image, new maps and its marks."""
    fit = search.final_fit(estimate)
    poses, trust, image, maps = fit.poses, fit.trust, fit.image, fit.scan.maps
    assert maps is not None
    del fit
    trim_heap()
    kspace = aligned(scan.kspace, poses, scan.geometry.voxel_mm)
    weights = trust.to(kspace.trajectory)[kspace.shot]
    result = replace(scan, kspace=replace(kspace, weights=weights * (1 if kspace.weights is None else kspace.weights)))
    result = replace(result, initial_image=_at_full_size(image, maps, result))
    trim_heap()
    # The other volumes of a slab get the maps of the one that holds its ACS.
    acs = result.kspace if scan.kspace is scan.calibration.acs else None
    result = replace(result, calibration=scan.calibration.after("motion", lambda it: _recalibrated(it, acs)))
    return _reported(result, poses, int((trust < 0.5).sum()), len(estimate.timeline.drifts))


def _at_full_size(image: Tensor, maps: Tensor, scan: Scan) -> Tensor:
    """Return a coarse image on the scan's grid, with the detail and the centre that a few steps of CG-SENSE add.

    They use the coarse `maps` that the image was made with, since the scan's own are still those of the moved data.
    """
    scan = first_coils(scan, len(maps))
    scan = replace(scan, calibration=replace(scan.calibration, maps=resampled(maps, scan.shape)))
    start, weights = to_image(crop_or_pad(to_kspace(image), scan.shape)), uniform_weights(scan.kspace, scan.shape)
    return least_squares(forward_model(scan).approximate, scan.kspace.samples, weights, DETAIL_STEPS, start)


def _recalibrated(calibration: Calibration, acs: KSpace | None) -> Calibration:
    if acs is not None:
        try:
            return calibration.with_acs(acs)
        except WcrrError as error:  # The turns have torn a gap into the centre of k-space.
            log.info("The coil maps stay as they were: %s", error)
    # One that held itself as its result would keep its maps in memory.
    return replace(calibration)


def _reported(scan: Scan, poses: Tensor, dropped: int, stretches: int) -> Scan:
    table = along_xyz(poses)
    shift, turn = np.linalg.norm(table.reshape(-1, 2, 3), axis=2).max(0)
    text = f"motion up to {shift:.1f} mm and {turn:.1f} degrees"
    scan = scan.found(poses=table).marked(
        CORRECTIONS, text + f", {dropped} of {len(poses)} shots dropped" * bool(dropped)
    )
    if spread_mm(poses) > MOST_SPREAD_MM:
        return _to_repeat(scan, "too much motion", "the correction is incomplete")
    if dropped > MOST_DROPPED * len(poses) or stretches > MOST_STRETCHES:
        return _to_repeat(scan, "restless motion", "the poses do not explain all of its shots")
    return scan
