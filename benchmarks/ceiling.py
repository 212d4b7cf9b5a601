"""The PSNR that no prior can pass on the yardstick's block cases, since their truth has noise of its own.

That noise counts as part of the image, and a scan sees only some of it. The ceiling is the score of a Wiener filter
for it, which is told all the anatomy and the phase. The noise is taken as white and even, at the power that the
truth has in the corners of k-space. Whatever anatomy reaches those corners counts as noise too.
"""

import math
from itertools import islice
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

import yardstick
from quality import CASES
from wcrr.chain.configuration import load_configuration
from wcrr.methods.problem import Problem
from wcrr.operators.fourier import frequency_radius
from wcrr.solvers.cg import cg
from wcrr.steps.registry import build_chain
from wcrr.tools.inputs import Input
from wcrr.tools.preparation import Preparation

CORNER = 0.65
"""In cycles per voxel."""
ITERATIONS = 30


def own_noise(truth: Tensor, inside: Tensor) -> float:
    """The variance of the truth's noise in the voxels `inside`."""
    corners = frequency_radius(truth.shape) > CORNER
    finest = torch.fft.ifftn(torch.fft.fftn(truth) * corners).real
    return float(finest[inside].square().mean() / corners.float().mean())


def unseen_share(problem: Problem, inside: Tensor, variance_ratio: float) -> float:
    """The share of a white, real image that the Wiener filter misses, by Hutchinson's estimate of a trace."""
    normal, mask = problem.model.approximate.normal(problem.data.weights), problem.support.pack(inside.float())
    probe = (torch.randn(mask.shape, generator=torch.Generator().manual_seed(0)) * mask).to(torch.complex64)
    steps = cg(lambda image: image + variance_ratio * mask * normal(image).real, probe)
    *_, missed = islice(steps, ITERATIONS)
    return float((probe * missed).real.sum() / probe.abs().square().sum())


def main() -> None:
    folder, gains = yardstick.parser(__doc__).parse_args().folder, []
    print("| case | the truth's own noise | ceiling, dB | above the published weights |")
    for name, (case, published) in CASES.items():
        path = case.scan(folder)
        truth = torch.from_numpy(np.load(path.with_suffix(".truth.npy")))
        inside = truth > 0.05 * truth.max()
        *before, wcrr, _ = build_chain(load_configuration("wcrr.xml"), device="cpu")
        problem = wcrr.problem(Preparation(Input(path)).after(before).scan)
        variance, added = own_noise(truth, inside), float(case.options[1]) if "--noise" in case.options else 0.03
        error = variance * unseen_share(problem, inside, variance / (added**2 / 2))
        ceiling = 10 * math.log10(float(truth.max()) ** 2 / error)
        gains.append(ceiling - published)
        print(f"| {name} | {math.sqrt(variance):.3f} | {ceiling:.2f} | {gains[-1]:+.2f} |", flush=True)
    print(f"Mean: {fmean(gains):+.2f} dB")


if __name__ == "__main__":
    main()
