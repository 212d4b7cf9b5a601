"""Coil compression."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from wcrr.chain.forecast import CalibratingGadget
from wcrr.chain.gadget import setting
from wcrr.chain.items import Acs, Scan
from wcrr.chain.scan_gadget import require
from wcrr.errors import WcrrError
from wcrr.mri.compression import compression_matrix
from wcrr.progress import stage

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class Compress(CalibratingGadget):
    """Mixes the coils into fewer virtual ones, which hold nearly all of the signal."""

    coils: int | None = setting(None, "Virtual coils to keep; auto keeps 8, 12 or 16, as the signal needs.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.coils is None or self.coils >= 1, "compress.coils", self.coils, "1 or more, or auto")

    def process_scan(self, scan: Scan) -> Iterator[object]:
        if scan.maps is not None:
            raise WcrrError("The compress gadget got a scan that has coil maps. List it before the maps gadget.")
        matrix = self.calibrated(scan.acs)
        with stage("coil compression"):
            kspace, calibration = scan.kspace.mixed(matrix), scan.calibration and scan.calibration.mixed(matrix)
        scan.release()
        yield replace(scan, kspace=kspace, calibration=calibration)

    def calibrate(self, acs: Acs) -> Tensor:
        with stage("virtual coils"):
            matrix = compression_matrix(acs.kspace.samples, acs.noise_std, self.coils)
        log.info("Keeping %d virtual coils of %d.", *matrix.shape)
        return matrix
