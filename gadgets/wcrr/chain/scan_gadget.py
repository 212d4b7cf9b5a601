"""The base of the gadgets that compute on a whole scan."""

from collections.abc import Iterator
from dataclasses import dataclass

from wcrr.chain.gadget import Gadget, setting
from wcrr.chain.items import Scan
from wcrr.hardware import choose_device


@dataclass(kw_only=True)
class ScanGadget(Gadget):
    device: str = setting("auto", "Where to compute: cpu, cuda, cuda:N, or auto for CUDA where there is one.")

    def __post_init__(self) -> None:
        self._device = choose_device(self.device)

    def process(self, item: object) -> Iterator[object]:
        if isinstance(item, Scan):
            yield from self.process_scan(item.to(self._device))
        else:
            yield item

    def process_scan(self, scan: Scan) -> Iterator[object]:
        """Yield what goes downstream. The scan's tensors are on this gadget's device."""
        raise NotImplementedError
