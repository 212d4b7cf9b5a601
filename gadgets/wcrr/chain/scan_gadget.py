"""The base of the gadgets that compute on a whole scan."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

from wcrr.chain.gadget import Gadget, setting
from wcrr.chain.items import Scan
from wcrr.errors import WcrrError
from wcrr.hardware import choose_device
from wcrr.mri.noise_level import estimate_noise

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class ScanGadget(Gadget):
    device: str = setting("auto", "Where to compute: cpu, cuda, cuda:N, or auto for CUDA where there is one.")

    def __post_init__(self) -> None:
        self._device = choose_device(self.device)

    def process(self, item: object) -> Iterator[object]:
        if isinstance(item, Scan):
            yield from self.process_scan(_with_noise_level(item.to(self._device)))
        else:
            yield item

    def process_scan(self, scan: Scan) -> Iterator[object]:
        """Yield what goes downstream. The scan's tensors are on this gadget's device, and its noise is known."""
        raise NotImplementedError


def require(valid: bool, label: str, value: object, expected: str) -> None:
    """Refuse a property's value. `label` is GADGET.PROPERTY."""
    if not valid:
        raise WcrrError(f"{label} is {value}, but must be {expected}.")


def _with_noise_level(scan: Scan) -> Scan:
    if scan.noise_std is not None:
        return scan
    noise_std = estimate_noise(scan.kspace, scan.shape)
    log.info("There is no noise scan. From the data, the noise's standard deviation is %.3g.", noise_std)
    return replace(scan, noise_std=noise_std)
