"""What each part of the default prior is worth, on a head that its training left out."""

from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

import yardstick
from wcrr.chain.configuration import load_configuration
from wcrr.evaluation.scores import masked_psnr
from wcrr.methods import stages
from wcrr.steps.registry import build_chain
from wcrr.tools.inputs import Input
from wcrr.tools.preparation import Preparation
from yardstick import Case

CASES = {"golf": (), "spiral": ("--kind", "spiral"), "noisy": ("--noise", "0.1")}
NO_BLOCK_WEIGHTS = patch.multiple(stages, block_weights=lambda *_: None, follow_image=lambda *_: None)
PRIORS = {
    "plain": ("plain", nullcontext()),
    "default, with every block weight at 1": ("default", NO_BLOCK_WEIGHTS),
    "default": ("default", nullcontext()),
}


def main() -> None:
    parser = yardstick.parser(__doc__)
    parser.add_argument("--volume", default="train/uih_T1")
    arguments = parser.parse_args()
    rows = {name: [] for name in PRIORS}
    for options in CASES.values():
        path = Case(arguments.volume, options).scan(arguments.folder)
        preparation, truth = Preparation(Input(path)), np.load(path.with_suffix(".truth.npy"))
        for name, (weights, change) in PRIORS.items():
            *before, wcrr, _ = build_chain(load_configuration("wcrr.xml"), {"wcrr.weights": weights}, device="cpu")
            with change:
                [volume] = wcrr.process(preparation.after(before).scan)
            rows[name].append(f"{masked_psnr(volume.image, truth):.2f} ({volume.metadata['iterations']})")
    print("| weights |", " | ".join(f"{case}, dB (iterations)" for case in CASES), "|")
    for name, cells in rows.items():
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
