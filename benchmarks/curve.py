"""PSNR against passes: the image of each iteration of the default run on `full`. Run it on an idle machine.

The clock starts with the imports done and the file unread, and stops while an image is scored.
"""

import os
import time

import numpy as np

import yardstick
from wcrr.chain.configuration import load_configuration
from wcrr.evaluation.scores import masked_psnr
from wcrr.steps.registry import build_chain
from wcrr.tools.inputs import Input
from wcrr.tools.preparation import Preparation
from yardstick import T1, Case


def main() -> None:
    parser = yardstick.parser(__doc__)
    parser.add_argument("--size", default="full", choices=["full", "block"])
    parser.add_argument("--volume", default=T1, help="such as train/uih_T1")
    arguments = parser.parse_args()
    scan = Case(arguments.volume, ("--size", arguments.size)).scan(arguments.folder)
    os.environ["WCRR_CACHE_MB"] = "0"
    # Compiles the kernels, which a user waits for only once.
    yardstick.recon(Case(options=("--size", "tiny")).scan(arguments.folder), "--set=wcrr.iterations=1")
    one_pass, truth = float(yardstick.run("clock.py", scan)), np.load(scan.with_suffix(".truth.npy"))
    rows, began = [], time.perf_counter()

    def score(image, _scan) -> None:
        nonlocal began
        seconds = time.perf_counter() - began
        rows.append(f"| {len(rows) + 1} | {seconds / one_pass:.1f} | {masked_psnr(image, truth):.2f} |")
        began = time.perf_counter() - seconds

    *before, method, _ = build_chain(load_configuration("wcrr.xml"), device="cpu")
    method.callback = score
    list(method.process(Preparation(Input(scan)).after(before).scan))
    print(f"One pass: {one_pass:.2f} s\n| iteration | passes | dB |", *rows, sep="\n")


if __name__ == "__main__":
    main()
