"""BART's reconstruction with l1-wavelets: `caldir`, then FISTA in `pics`."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import chain, count
from pathlib import Path

import numpy as np

from head_start import HeadStart

OLDEST = "v1.0.00"
PICS = ("-R", "W:7:0:0.2", "-w", 1, "--nufft-conf", "oversampling=1.25,width=3")
"""Tuned on a training head. Gridding this coarsely is faster than the Toeplitz form, even with its kernel given."""
FASTER = {"BART_USE_FFTW_WISDOM": "1", "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
"""Without huge pages, a third of BART's time goes into page faults."""


class Bart:
    """The program `bart`, by its name on the PATH or by its file."""

    def __init__(self, program: str) -> None:
        if not (found := shutil.which(program)):
            sys.exit(f"There is no program '{program}'. Put BART {OLDEST} or newer on the PATH, or give --bart.")
        self._program = Path(found).absolute()
        self.version = subprocess.run([self._program, "version"], capture_output=True, text=True).stdout.strip()
        if subprocess.run([self._program, "version", "-t", OLDEST], capture_output=True).returncode:
            sys.exit(f"BART {self.version} lacks the fast options of `pics`. Give {OLDEST} or newer with --bart.")

    def runs(self, given: HeadStart, step: float) -> Iterator[tuple[int, float, np.ndarray]]:
        """Yield the iterations, the seconds and the image (x, y, z) of ever longer runs; `pics` shows only its last."""
        # The oversampled grid must have a whole, even size. The wider field of view weakens the operator.
        padded = -(-np.array(given.size) // 8) * 8
        pics = ("pics", *PICS, "-s", step * padded.prod() / np.prod(given.size), "-t", "steps", "-p", "weights")
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "save/fftw").mkdir(parents=True)
            _write(folder / "acs", np.moveaxis(given.acs, 0, -1))
            _write(folder / "steps", (given.steps * padded / given.size).T)
            _write(folder / "samples", given.samples.T[None, :, None])
            # On this grid, `pics` of v1.0.00 crashes unless each coil has weights of its own.
            weights = np.broadcast_to(np.sqrt(given.weights), given.samples.shape)
            _write(folder / "weights", weights.T[None, :, None])

            def seconds(iterations: int) -> float:
                began = time.perf_counter()
                self._run(folder, *_resize(given.size), "acs", "centre")
                self._run(folder, "caldir", given.acs.shape[1], "centre", "maps")
                self._run(folder, *_resize(padded), "maps", "padded-maps")
                self._run(folder, *pics, "-i", iterations, "samples", "padded-maps", "padded-image")
                self._run(folder, *_resize(given.size), "padded-image", "image")
                return time.perf_counter() - began

            seconds(1)  # Gathers FFTW's wisdom.
            for iterations in chain([4, 8, 10, 12], count(28, 12)):
                took = seconds(iterations)
                yield iterations, took, np.fromfile(folder / "image.cfl", np.complex64).reshape(given.size, order="F")

    def _run(self, folder: Path, *arguments: object) -> None:
        environment = {**os.environ, **FASTER, "BART_TOOLBOX_PATH": str(folder)}
        command = [self._program, *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"`bart {arguments[0]}` ended with status {done.returncode}.\n{done.stdout}{done.stderr}")


def _resize(size: tuple[int, ...] | np.ndarray) -> tuple[object, ...]:
    return "resize", "-c", *chain.from_iterable(enumerate(size))


def _write(stem: Path, array: np.ndarray) -> None:
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    np.ascontiguousarray(array.T, np.complex64).tofile(stem.with_suffix(".cfl"))
