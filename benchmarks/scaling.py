"""Time and memory of `wcrr recon` on the whole head, from a tenth of the voxels to full size.

Run it on an idle machine. Unknown options go to `wcrr recon`.
"""

import math
import os
import re

import numpy as np

import yardstick
from speed import timed_recon
from yardstick import Case

SIZES = ["118x102x80", "176x150x116", "full"]
"""A tenth, a third and all of the voxels."""


def main() -> None:
    parser = yardstick.parser(__doc__)
    parser.add_argument("--sizes", nargs="+", default=SIZES, help="the yardstick's, the smallest first")
    arguments, options = parser.parse_known_args()
    os.environ["WCRR_CACHE_MB"] = "0"
    yardstick.recon(Case(options=("--size", "tiny")).scan(arguments.folder), "--set=wcrr.iterations=1")

    print("| voxels | s | iterations | GB | dB | time against n log n | the same per iteration | memory against n |")
    print("|---" * 8 + "|")
    first = None
    for size in arguments.sizes:
        scan = Case(options=("--size", size)).scan(arguments.folder)
        seconds, gigabytes, log = timed_recon(scan, output := scan.with_suffix(".out.h5"), options)
        shape, psnr = np.load(scan.with_suffix(".truth.npy"), mmap_mode="r").shape, yardstick.score(output, scan)[0]
        iterations, solving = int(re.search(r"(\d+) iterations\.", log)[1]), re.search(r"WCRR took ([\d.]+) s", log)[1]
        work = (voxels := math.prod(shape)) * math.log(voxels)
        rates = np.array([seconds / work, float(solving) / iterations / work, gigabytes / voxels])
        first = rates if first is None else first
        row = f"| {'x'.join(map(str, shape[::-1]))} | {seconds:.1f} | {iterations} | {gigabytes:.2f} | {psnr:.2f} |"
        print(row, *(f"{ratio:.2f} |" for ratio in rates / first), flush=True)
    print("\nThe last three columns are 1 for growth at just that rate from the first row, and below 1 for less.")


if __name__ == "__main__":
    main()
