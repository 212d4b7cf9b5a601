"""BART's reconstruction of a yardstick case: `ecalib` on the gridded centre, then `pics`."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from wcrr.mrd.files import open_raw
from wcrr.mrd.readouts import Flag, Readout

CENTRE = 32
"""Grid points across the part of k-space that is gridded for `ecalib`, which takes the central 24."""


class Bart:
    """One scan, converted to BART's files in `folder`. The conversion is not timed."""

    def __init__(self, scan: Path, folder: Path) -> None:
        if not shutil.which("bart"):
            sys.exit("BART is missing. On Debian: apt-get install bart libopenblas0-pthread")
        self._folder = folder
        self._size = np.load(scan.with_suffix(".truth.npy"), mmap_mode="r").shape[::-1]
        with open_raw(scan) as raw:
            readouts = [item for item in raw if isinstance(item, Readout) and not item.has(Flag.NOISE)]
        steps = np.concatenate([readout.trajectory for readout in readouts]) * self._size
        samples = np.concatenate([readout.data for readout in readouts], 1)
        central = (np.abs(steps) < CENTRE / 2 - 1).all(1)
        for prefix, keep in [("", slice(None)), ("central-", central)]:
            self._write(f"{prefix}trajectory", steps[keep].T)
            self._write(f"{prefix}samples", samples[:, keep].T[None, :, None])

    def calibrate(self, *options: str) -> float:
        """Make the coil maps, and return the seconds that it took."""
        cube, size = ":".join([str(CENTRE)] * 3), [word for pair in enumerate(self._size) for word in pair]
        return (
            self._run("nufft", "-i", "-t", "-d", cube, "central-trajectory", "central-samples", "coarse")
            + self._run("fft", "-u", 7, "coarse", "centre")
            + self._run("resize", "-c", *size, "centre", "padded")
            + self._run("ecalib", "-m", 1, *options, "padded", "maps")
        )

    def reconstruct(self, *options: object) -> tuple[float, Path]:
        """The seconds of `pics`, and a file with its image, (z, y, x)."""
        seconds = self._run("pics", *options, "-t", "trajectory", "samples", "maps", "image")
        image = np.fromfile(self._folder / "image.cfl", np.complex64).reshape(self._size[::-1])
        np.save(path := self._folder / "image.npy", image)
        return seconds, path

    def _write(self, name: str, array: np.ndarray) -> None:
        (self._folder / f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
        array.astype(np.complex64).T.tofile(self._folder / f"{name}.cfl")

    def _run(self, *arguments: object) -> float:
        began = time.perf_counter()
        done = subprocess.run(["bart", *map(str, arguments)], cwd=self._folder, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
        return time.perf_counter() - began
