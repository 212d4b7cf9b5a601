"""What can be known of the CUDA path without a GPU: a count of its work, the compiler's report, and its libraries.

The times are a model, and no measurement. The last two parts need an installation with the `cuda` extra.
"""

import argparse
import math
import re
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from wcrr.data.support import Support
from wcrr.kernels.cuda import ridges
from wcrr.kernels.cuda.nvrtc import compile_source
from wcrr.operators.nufft import Nufft
from wcrr.operators.nufft.flatiron import why_no_cufinufft
from wcrr.operators.sense import BoxedSenseOperator
from wcrr.priors.wcrr.cuda import CudaRegulariser
from wcrr.priors.wcrr.plain import PlainRegulariser
from wcrr.priors.wcrr.regulariser import BLOCK, RidgeRegulariser
from wcrr.priors.wcrr.weights_file import DEFAULT_WEIGHTS, load_weights

SHAPE, COILS, SAMPLES = (170, 218, 256), 12, 1_870_000
BYTES_PER_SECOND, FLOP_PER_SECOND = 672e9, 44e12
"""The published peaks of the paper's card, an RTX 4070 Ti Super."""
SHARE_OF_PEAK = 0.5
EVALUATIONS = {"regulariser, fused": 20, "data term, approximate": 17, "data term, exact": 2}
"""In the 16 iterations and three stages that a whole head takes on the CPU."""
ARCHITECTURES = ("sm_80", "sm_89", "sm_90", "sm_120")
META = torch.device("meta")


class Work(TorchDispatchMode):
    """A count of the bytes that torch's operations and the kernel read and write, as if there were no cache."""

    bytes = flop = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation is torch.ops.aten._local_scalar_dense.default:
            return 0.0
        result = operation(*args, **(kwargs or {}))
        if not (operation.is_view or "empty" in operation.name() or "view" in operation.name()):
            touched = result if "zeros" in operation.name() else (args, result)
            self.bytes += sum(leaf.nbytes for leaf in tree_leaves(touched) if torch.is_tensor(leaf))
        if operation is torch.ops.aten.convolution.default:
            self.flop += 2 * args[1].numel() * math.prod(result.shape[2:])
        return result

    def launch(self, name, blocks, threads, shared_bytes, _, depth, height, width, *arguments):
        """Count a launch of the fused kernel, with its margins and its idle threads."""
        source, filters, target, add, potentials, *_ = arguments
        for x, y, first, last in ridges.plan_tiles(Support.whole(SHAPE), margin=3).tolist():
            sides = (first, last, depth), (y, y + ridges.TILE_HEIGHT, height), (x, x + ridges.TILE_WIDTH, width)
            written, middle, read = (
                [min(end + m, size) - max(start - m, 0) for start, end, size in sides] for m in range(3)
            )
            floats = math.prod(read) * source.shape[-1] + math.prod(written) * target.shape[-1] * (1 + add)
            if potentials is not None:  # As if each voxel read its block's weights anew.
                floats += math.prod(middle) * len(potentials) + 2 * threads
            self.bytes += 4 * (floats + len(filters))
            self.flop += 2 * len(filters) * threads * ridges.ROWS * read[0]


class CountedNufft(Nufft):
    """cufinufft's traffic: it fills the grid, reads and writes it for each axis, and visits each tap of each sample."""

    def __init__(self, trajectory: Tensor, shape: tuple[int, int, int], width: int, work: Work) -> None:
        super().__init__(trajectory, shape)
        self._work, self._taps, self._voxels = work, width**3 * len(trajectory), math.prod(shape)

    def _forward(self, images: Tensor) -> Tensor:
        self._count(len(images), self._taps)
        return images.new_empty(len(images), self.sample_count)

    def _adjoint(self, samples: Tensor) -> Tensor:
        self._count(len(samples), 2 * self._taps)
        return samples.new_empty(len(samples), *self.shape)

    def _count(self, batch: int, visits: int) -> None:
        self._work.bytes += 8 * batch * (7 * 1.25**3 * self._voxels + 2 * self._voxels + visits)


def counts() -> dict[str, Work]:
    """One evaluation of each part on the whole volume, with no air left out."""
    shipped, support = load_weights(DEFAULT_WEIGHTS).at(0.03), Support.whole(SHAPE, META)
    potentials = (values.to(META) for values in (shipped.alpha, shipped.beta, shipped.gamma))
    blocks = torch.empty(
        *(-(-size // BLOCK) for size in SHAPE), len(shipped.rotations), len(shipped.alpha), device=META
    )
    layers = [layer.to(META) for layer in shipped.layers]
    plain = RidgeRegulariser(layers, *potentials, block_weights=blocks)
    image, found = torch.empty(SHAPE, dtype=torch.complex64, device=META), {}
    for name, form in [("plain", PlainRegulariser), ("fused", CudaRegulariser)]:
        work = found[f"regulariser, {name}"] = Work()
        with (
            mock.patch("wcrr.priors.wcrr.cuda.load_module", return_value=work),
            mock.patch("wcrr.priors.wcrr.regulariser.batch_size", return_value=SHAPE[0]),
        ):
            regulariser = form(plain, support)
            with work:
                regulariser.evaluate(image)
    trajectory = torch.empty(SAMPLES, 3, device=META)
    for name, width in [("approximate", 4), ("exact", 6)]:
        work = found[f"data term, {name}"] = Work()
        plan = partial(CountedNufft, width=width, work=work)
        product = BoxedSenseOperator(plan, trajectory, image.expand(COILS, *SHAPE), support).normal(trajectory[:, 0])
        with work:
            product(image)
    return found


def print_model() -> None:
    print("| one evaluation | GB | TFLOP | modelled s |\n|---|---|---|---|")
    total = 0.0
    for name, work in counts().items():
        seconds = max(work.bytes / BYTES_PER_SECOND, work.flop / FLOP_PER_SECOND) / SHARE_OF_PEAK
        total += EVALUATIONS.get(name, 0) * seconds
        print(f"| {name} | {work.bytes / 1e9:.1f} | {f'{work.flop / 1e12:.2f}' if work.flop else ''} | {seconds:.3f} |")
    print(f"\nThese parts of a whole head's WCRR, {EVALUATIONS}: {total:.1f} s in the model.\n")


def print_compilation() -> None:
    layers = load_weights(DEFAULT_WEIGHTS).at(0.03).there_and_back(SHAPE)[0]
    kernels = [launch.kernel for pair in ridges.plan_launches(layers) for launch in pair]
    print(*(f"{kernel.name}: {kernel.shared_bytes} bytes of shared memory" for kernel in kernels), sep="\n")
    print("\n| architecture | registers of each kernel | bytes of spills | bytes of stack |\n|---|---|---|---|")
    for architecture in ARCHITECTURES:
        _, report = compile_source(ridges.source(kernels), architecture)
        registers, sizes = sorted(map(int, re.findall(r"Used (\d+) registers", report))), Counter[str]()
        for size, kind in re.findall(r"(\d+) bytes (spill|stack frame)", report):
            sizes[kind] += int(size)
        assert len(registers) == len(kernels) and len(sizes) == 2, report
        print(f"| {architecture} | {registers} | {sizes['spill']} | {sizes['stack frame']} |", flush=True)


def print_libraries() -> None:
    """Without a driver the trial fails, but only after cufinufft has been loaded."""
    try:
        print(f"\ncufinufft: {why_no_cufinufft(torch.device('cuda')) or 'passes its trial'}")
    except RuntimeError as error:
        print(f"\ncufinufft is {'' if 'cufinufft' in sys.modules else 'NOT '}loaded, and its trial ends at: {error}")
    mapped = re.findall(r"/\S*lib(?:cufinufft|cudart|cufft|nvrtc|nvJitLink)\S*", Path("/proc/self/maps").read_text())
    print(f"Loaded beside torch {torch.__version__}:", *sorted({Path(path).name for path in mapped}))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_model()
    if not torch.version.cuda:
        sys.exit("The rest needs a torch for CUDA, and the `cuda` extra.")
    print_compilation()
    print_libraries()


if __name__ == "__main__":
    main()
