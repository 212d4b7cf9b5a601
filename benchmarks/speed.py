"""Time and memory of `wcrr recon`, stage by stage, and the regulariser's kernel beside the matrix product.

Run it on an idle machine. Unknown options go to `wcrr recon`.
"""

import math
import os
import re
import subprocess
import sys
import time
import timeit
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch

import yardstick
from wcrr.priors.cpu_ridges import CpuRidges
from wcrr.priors.ridges import QUARTER_TURNS
from wcrr.priors.weights_file import DEFAULT_WEIGHTS, load_weights
from yardstick import Case


def timed_recon(scan: Path, output: Path, options: list[str]) -> tuple[float, float, str]:
    """The seconds and peak gigabytes of the whole process, and its log."""
    output.unlink(missing_ok=True)
    began = time.perf_counter()
    command = [sys.executable, "-m", "wcrr", "recon", str(scan), "-o", str(output), *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        log = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(log)
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9, log


def gigaflops(work: float, function: object) -> float:
    return work / min(timeit.repeat(function, number=1, repeat=5)) / 1e9


def print_kernel_speed(shape: tuple[int, ...]) -> None:
    weights, image = load_weights(DEFAULT_WEIGHTS), torch.randn(shape, dtype=torch.complex64)
    taps = sum(27 * inputs * outputs for inputs, outputs in pairwise([2, *weights.widths]))
    # A multiplication and an addition per tap, through the filters and back.
    work = 2 * 2 * taps * len(QUARTER_TURNS) * math.prod(shape)
    for threads in (1, torch.get_num_threads()):
        torch.set_num_threads(threads)
        evaluate = partial(CpuRidges(weights.at(0.01), shape).evaluate, image)
        print(f"Regulariser's kernel, {threads} threads: {gigaflops(work, evaluate):.0f} GFLOP/s")
    matrix = torch.randn(4096, 4096)
    for library, factor in [("torch", matrix), ("numpy", matrix.numpy())]:
        print(f"Matrix product, {library}: {gigaflops(2 * 4096**3, lambda a=factor: a @ a):.0f} GFLOP/s")


def main() -> None:
    parser = yardstick.parser(__doc__)
    parser.add_argument("--size", default="full", choices=["full", "block"])
    arguments, options = parser.parse_known_args()
    scan = Case(options=("--size", arguments.size)).scan(arguments.folder)
    # As for the first scan with a trajectory.
    os.environ["WCRR_CACHE_MB"] = "0"
    # Compiles the kernels, which a user waits for only once.
    yardstick.recon(Case(options=("--size", "tiny")).scan(arguments.folder), "--set=wcrr.iterations=1")

    one_pass, output = float(yardstick.run("clock.py", scan)), scan.with_suffix(".out.h5")
    seconds, gigabytes, log = timed_recon(scan, output, options)
    print(f"One pass: {one_pass:.2f} s\n| stage | s | passes |")
    for name, took in [*re.findall(r"INFO (.+) took ([\d.]+) s", log), ("the whole process", seconds)]:
        print(f"| {name} | {float(took):.1f} | {float(took) / one_pass:.1f} |")
    print(*re.findall(r"INFO (.+ iterations\.)", log), f"Peak memory: {gigabytes:.2f} GB")
    print("{:.2f} dB, SSIM {:.3f}".format(*yardstick.score(output, scan)))
    print_kernel_speed(np.load(scan.with_suffix(".truth.npy"), mmap_mode="r").shape)


if __name__ == "__main__":
    main()
