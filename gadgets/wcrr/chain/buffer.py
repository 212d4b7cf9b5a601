"""The gadget that collects readouts into one Scan."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from wcrr.chain.gadget import Gadget
from wcrr.chain.items import Scan
from wcrr.chain.whiten import NoiseLevel
from wcrr.mrd.header import Header
from wcrr.mrd.readouts import Readout
from wcrr.mrd.roles import ANY_CALIBRATION, AUXILIARY, is_imaging
from wcrr.mri.kspace import KSpace


@dataclass(kw_only=True)
class Buffer(Gadget):
    """Collects readouts into one scan."""

    def start(self, header: Header) -> None:
        self._shape = header.encodings[0].encoded.matrix
        self._readouts: list[Readout] = []
        self._noise: float | None = None

    def process(self, item: object) -> Iterator[object]:
        if isinstance(item, NoiseLevel):
            self._noise = item.std
        elif not isinstance(item, Readout):
            yield item
        elif not item.has(AUXILIARY):
            self._readouts.append(item)

    def finish(self) -> Iterator[object]:
        imaging = [readout for readout in self._readouts if is_imaging(readout)]
        acs = [readout for readout in self._readouts if readout.has(ANY_CALIBRATION)]
        calibration = self._join(acs) if acs else None
        yield Scan(self._join(imaging), self._shape, calibration, self._noise, origin=imaging[0].head)

    def _join(self, readouts: list[Readout]) -> KSpace:
        samples = np.concatenate([readout.data for readout in readouts], axis=1)
        trajectory = np.concatenate([self._positions(readout) for readout in readouts], dtype=np.float32)
        index = np.repeat(np.arange(len(readouts)), [readout.data.shape[1] for readout in readouts])
        return KSpace(torch.from_numpy(samples), torch.from_numpy(trajectory), torch.from_numpy(index))

    def _positions(self, readout: Readout) -> np.ndarray:
        if readout.trajectory.size:
            return readout.trajectory[:, 2::-1]
        counters = readout.head["idx"]
        steps = np.zeros((readout.data.shape[1], 3))
        steps[:, 0] = int(counters["kspace_encode_step_2"]) - self._shape[0] // 2
        steps[:, 1] = int(counters["kspace_encode_step_1"]) - self._shape[1] // 2
        steps[:, 2] = np.arange(len(steps)) - int(readout.head["center_sample"])
        return steps / self._shape
