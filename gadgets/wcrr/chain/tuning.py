"""Scans taken through a chain as far as its WCRR gadget, and then scored at any strength."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wcrr.chain.gadget import Gadget
from wcrr.chain.items import Scan
from wcrr.chain.pixels import on_recon_grid
from wcrr.chain.running import run_chain
from wcrr.chain.wcrr import Wcrr
from wcrr.errors import WcrrError
from wcrr.evaluation.held_out import prediction_score, split
from wcrr.evaluation.scores import masked_psnr
from wcrr.methods.wcrr import Strength
from wcrr.mrd.files import open_raw
from wcrr.mrd.header import parse_header


class TuningCase:
    """One file. With `truth`, a .npy of (z, y, x), its score is the PSNR; without, that of samples left out."""

    def __init__(self, gadgets: Sequence[Gadget], path: Path, truth: Path | None) -> None:
        self._truth = None if truth is None else _load_truth(truth)
        place = next((index for index, gadget in enumerate(gadgets) if isinstance(gadget, Wcrr)), None)
        if place is None or not isinstance(wcrr := gadgets[place], Wcrr):
            raise WcrrError("The configuration has no wcrr gadget, so there is nothing to tune. Choose another.")
        with open_raw(path) as raw:
            header = parse_header(raw.header_xml)
            scan = next((item for item in run_chain(gadgets[:place], raw, header) if isinstance(item, Scan)), None)
        if scan is None or scan.maps is None or scan.origin is None:
            raise WcrrError(f"'{path}' gave no volume with coil maps. List buffer and maps before the wcrr gadget.")
        self._wcrr, self._maps, self._volume = wcrr, scan.maps, scan.volume
        self._encoding = header.encoding(int(scan.origin["encoding_space_ref"]))
        if truth is None:
            kept, self._left_out = split(scan.kspace, scan.shape)
            scan = replace(scan, kspace=kept)
        self._problem = wcrr.problem(scan)
        self.start = wcrr.chosen_strength(self._problem)

    def score(self, strength: Strength) -> float:
        image = self._wcrr.solve(self._problem, strength).point
        if self._truth is None:
            return prediction_score(image, self._maps, self._left_out)
        return masked_psnr(on_recon_grid(self._volume(image, {}).image, self._encoding)[0], self._truth)


def common_start(cases: Sequence[TuningCase]) -> Strength:
    return Strength(
        statistics.geometric_mean(case.start.lambda_ for case in cases),
        statistics.geometric_mean(case.start.sigma for case in cases),
    )


def _load_truth(path: Path) -> np.ndarray:
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, EOFError, ValueError) as error:
        raise WcrrError(f"The truth '{path}' cannot be read as a .npy array of (z, y, x): {error}") from error
