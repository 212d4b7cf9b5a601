"""The gadget that collects readouts into one Scan per volume."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from wcrr.chain.assembly import Shift, assemble, marked_incomplete
from wcrr.chain.gadget import Gadget, setting
from wcrr.chain.items import Scan
from wcrr.chain.memory import check_memory
from wcrr.chain.piles import Key, Pile, Piles
from wcrr.chain.whiten import NoiseLevel
from wcrr.errors import WcrrError
from wcrr.mrd.header import Header
from wcrr.mrd.neurospin import NAME_PARAMETER, GradientFile
from wcrr.mrd.readouts import Flag, Readout
from wcrr.mrd.roles import AUXILIARY, is_empty, is_imaging, kept_samples
from wcrr.mrd.trajectory import carries_trajectory
from wcrr.mrd.units import Unit
from wcrr.mrd.waveform import Waveform
from wcrr.progress import stage

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class Buffer(Gadget):
    """Sorts readouts by volume as they arrive, and makes a scan of each volume when the measurement ends."""

    trajectory_unit: Unit | None = setting(None, "The unit of the readouts' trajectory; auto finds it from its reach.")
    trajectory_folder: Path | None = setting(None, "The only folder that NeuroSpin .bin trajectories are read from.")
    trajectory_file: str | None = setting(None, f"The name of the .bin file; auto is the header's {NAME_PARAMETER}.")
    shift: Shift = setting(
        "header",
        "The FOV shift that the scanner has left to us: the header's ShiftIn* parameters, if it has any; the readouts' "
        "position; or none.",
    )
    memory_gb: float | None = setting(None, "Scans that need more memory are refused; auto is all of the machine's.")

    def __post_init__(self) -> None:
        if self.memory_gb is not None and not self.memory_gb > 0:
            raise WcrrError(f"buffer.memory_gb is {self.memory_gb:g}, but must be above 0, or auto.")

    def start(self, header: Header) -> None:
        check_memory(header, self.memory_gb)
        self._header = header
        self._piles = Piles()
        self._noise: dict[int, NoiseLevel] = {}
        self._file: GradientFile | None = None
        self._shots: Counter[tuple[Key, int]] = Counter()
        self._surface_coil: list[Readout] = []
        self._ignored: Counter[str] = Counter()
        self._closed = self._silent = 0

    def process(self, item: object) -> Iterator[object]:
        if isinstance(item, Readout):
            self._sort(item)
            if item.has(Flag.LAST_IN_MEASUREMENT):
                yield from self._close(self._piles.end(item))
        elif isinstance(item, NoiseLevel):
            self._noise[item.coils] = item
        elif not isinstance(item, Waveform):
            yield item

    def finish(self) -> Iterator[object]:
        self._settle_surface_coil_readouts()
        if self._ignored:
            log.info("Readouts left out: %s", _listed(self._ignored))
        yield from self._close(sorted(self._piles.imaging))
        if self._closed > self._silent:
            return
        if self._silent:
            raise WcrrError("The scan holds no signal: every imaging sample is 0. Is it a protocol without its data?")
        found = self._ignored + Counter(calibration=sum(map(len, self._piles.calibration.values())))
        # Noise and surface coil correction make up an adjustment scan, of which nobody expects an image.
        if found.keys() - {"noise", "surface_coil_correction"}:
            raise WcrrError(f"The scan has no imaging readouts, only {_listed(found)}. Check its readouts' flags.")

    def _sort(self, readout: Readout) -> None:
        if is_empty(readout):
            self._ignored["empty"] += 1
        elif readout.has(AUXILIARY):
            self._ignored[str((AUXILIARY & int(readout.head["flags"])).name).lower()] += 1
        elif readout.has(Flag.SURFACE_COIL_CORRECTION):
            self._surface_coil.append(readout)
        else:
            self._piles.add(self._with_trajectory(readout))

    def _settle_surface_coil_readouts(self) -> None:
        """A true correction scan has two coil sets. With one set, and no other imaging, the flag is a mistake."""
        flagged = self._surface_coil
        if self._closed or self._piles.imaging or len({len(readout.data) for readout in flagged}) != 1:
            self._ignored += Counter(surface_coil_correction=len(flagged))
            return
        log.warning("All %d imaging readouts are flagged for surface coil correction. They are used.", len(flagged))
        for readout in flagged:
            self._piles.add(self._with_trajectory(readout))
        if flagged[-1].has(Flag.LAST_IN_MEASUREMENT):
            self._piles.end(flagged[-1])

    def _with_trajectory(self, readout: Readout) -> Readout:
        """The readout as it is if its columns or counters can place it, else with its shot from the file."""
        encoding = self._header.encoding(int(readout.head["encoding_space_ref"]))
        if carries_trajectory(readout, encoding) or not is_imaging(readout):
            return readout
        if name := self.trajectory_file or self._header.parameters.get(NAME_PARAMETER):
            self._file = self._file or GradientFile(name, self.trajectory_folder, self._header, readout)
            series = Key.of(readout), int(readout.head["idx"]["average"])
            self._shots[series] += 1
            return self._file.attach(readout, self._shots[series] - 1)
        if encoding.trajectory == "cartesian" or readout.has(Flag.CALIBRATION_AND_IMAGING):
            return readout
        raise WcrrError(
            f"The header says that the trajectory is {encoding.trajectory!r}, but the readouts carry none. Send it "
            "with them, or name a NeuroSpin file with buffer.trajectory_file and buffer.trajectory_folder."
        )

    def _close(self, keys: list[Key]) -> Iterator[Scan]:
        for key in keys:
            self._closed += 1
            # No name holds the readouts, so they are freed before the reconstruction begins.
            if scan := self._scan(key, self._piles.imaging.pop(key)):
                yield scan

    def _scan(self, key: Key, pile: Pile) -> Scan | None:
        readouts = pile.with_usual_coils()
        if not any(readout.data[:, kept_samples(readout)].any() for readout in readouts):
            log.warning("The volume with %s holds no signal.", ", ".join(map("{} {}".format, key._fields, key)))
            self._silent += 1
            return None
        coils = len(readouts[0].data)
        unit = "cycles" if self._file else self.trajectory_unit
        with stage("buffer"):
            calibration = self._piles.calibration_for(key, coils)
            scan = assemble(readouts, calibration, self._header, unit, self.shift, self._noise.get(coils))
        if odd := len(pile.readouts) - len(readouts):
            scan = marked_incomplete(scan, f"{odd} readouts did not have the {coils} coils of the others")
        if reason := pile.shortfall(self._header.encoding(key.space), len(self._file or ())):
            scan = marked_incomplete(scan, reason)
        return scan


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in counts.items())
