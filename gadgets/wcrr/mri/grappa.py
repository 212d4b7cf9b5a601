"""3D GRAPPA on a lattice of lines. Griswold et al., MRM 47:1202 (2002).

Written by hand: the libraries hold the whole grid for every coil, and take a zero for a missing sample.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from wcrr.mri.kspace import KSpace, Shape
from wcrr.mri.lattice import Lattice
from wcrr.mri.lines import Lines
from wcrr.mri.runs import across

ACS_WINDOW = (32, 32, 128)
"""Calibration looks at this much of the centre: across the lines, and along them."""
FEWEST_EQUATIONS, MOST_EQUATIONS = 2, 8
"""Per unknown. With fewer the kernel shrinks, and more cost time for no gain."""
CELLS_AT_ONCE = 64


@dataclass(frozen=True)
class Kernel:
    """Predicts all the missing lines of one cell of the lattice from the sampled lines around it."""

    lattice: Lattice
    sources: Tensor
    """(source, 2) int64: the sampled lines, from the cell's corner."""
    weights: Tensor
    """(tap, source * coil, missing line * coil) complex64. The taps are centred along the line."""


def calibrate(
    acs: KSpace, shape: Shape, axis: int, lattice: Lattice, taps: int, width: int, regularization: float
) -> Kernel | None:
    """Fit a kernel of `taps` points along `axis` by `width` lines each way, or the largest that the ACS supports.

    The samples of `acs` lie on the grid. `regularization` is Tikhonov's, relative to the largest eigenvalue
    (as the Frobenius norm bounds it). None if the ACS is too small for any kernel.
    """
    values, known = _central_window(acs, shape, axis)
    for length, sources in _kernel_sizes(lattice, [shape[other] for other in across(axis)], taps, width):
        along = torch.arange(length) - length // 2
        inputs = torch.cat([sources.repeat(length, 1), along.repeat_interleave(len(sources))[:, None]], 1)
        outputs = torch.nn.functional.pad(lattice.cell()[1:], (0, 1))
        unknowns = len(inputs) * acs.coils
        patches = _complete_patches(values, known, torch.cat([inputs, outputs]), MOST_EQUATIONS * unknowns)
        if len(patches) >= FEWEST_EQUATIONS * unknowns:
            weights = _ridge_regression(patches, unknowns, regularization)
            return Kernel(lattice, sources.to(weights.device), weights.unflatten(0, (length, -1)))
    return None


def fill(lines: Lines, kernel: Kernel) -> Iterator[Lines]:
    """The missing points that have at least half of their sources, a few lines at a time."""
    size, coils = lines.values.shape[1:]
    cell = kernel.lattice.cell().to(kernel.sources.device)
    sampled = lines.positions[kernel.lattice.place_in_cell(lines.positions) == 0]
    corners = (sampled[:, None] - kernel.sources).flatten(0, 1).unique(dim=0)
    known = torch.nn.functional.pad(lines.known, (0, 0, 0, 1))
    half = torch.tensor([lines.shape[other] for other in across(lines.axis)], device=cell.device) / 2

    # After an FFT along the lines, the taps collapse into one matrix per position.
    taps = len(kernel.weights)
    length = 16 * math.ceil((size + taps // 2) / 16)
    hybrid = lines.values.new_zeros(length, len(known), coils)
    hybrid[:, :-1] = torch.fft.fft(lines.values, length, dim=1).transpose(0, 1)
    turns = torch.outer(torch.arange(length) / length, torch.arange(taps) - taps // 2)
    matrices = torch.tensordot(torch.exp(2j * math.pi * turns).to(hybrid.device), kernel.weights, 1)

    table = _line_table(lines.positions, int(kernel.sources.abs().max()) * 2 + len(cell))
    for some in corners.split(CELLS_AT_ONCE):
        sources, targets = table[(some[:, None] + kernel.sources).unbind(2)], some[:, None] + cell[1:]
        supported = 2 * known[sources].sum(1, keepdim=True) >= len(kernel.sources)
        inside = ((targets >= -half) & (targets < half)).all(2, keepdim=True)
        wanted = (supported & inside & ~known[table[targets.unbind(2)]]).flatten(0, 1)
        if wanted.any():
            predicted = hybrid.index_select(1, sources.flatten()).view(length, len(some), -1) @ matrices
            values = torch.fft.ifft(predicted.view(length, -1, coils), dim=0)[:size].transpose(0, 1)
            yield Lines(lines.shape, lines.axis, targets.flatten(0, 1), values * wanted[..., None], wanted)


def _line_table(positions: Tensor, margin: int) -> Tensor:
    """The index of the line at each position, negative ones too. Where there is none, one past the last."""
    side = 2 * (int(positions.abs().max()) + margin) + 1
    table = positions.new_full((side, side), len(positions))
    table[positions.unbind(1)] = torch.arange(len(positions), device=positions.device)
    return table


def _kernel_sizes(lattice: Lattice, sizes: list[int], taps: int, width: int) -> Iterator[tuple[int, Tensor]]:
    """Taps and source lines, from the size asked for down to the smallest."""
    reach = width * lattice.acceleration
    nearby = torch.cartesian_prod(*(torch.arange(-reach, reach + 1) * (size > 1) for size in sizes)).unique(dim=0)
    offsets = nearby[lattice.place_in_cell(nearby + torch.tensor(lattice.origin)) == 0]
    distance = (offsets - lattice.cell()[1:].float().mean(0)).norm(dim=1)
    nearest = offsets[distance.argsort(stable=True)]
    dimensions = sum(size > 1 for size in sizes)
    yield taps, nearest[: width**dimensions]
    for smaller in range(width, 1, -1):
        yield min(taps, 3), nearest[: smaller**dimensions]


def _central_window(acs: KSpace, shape: Shape, axis: int) -> tuple[Tensor, Tensor]:
    """Values, (*ACS_WINDOW, coil), and whether they are known, with `axis` last."""
    window = torch.tensor(ACS_WINDOW, device=acs.samples.device)
    index = acs.grid_steps(shape)[:, [*across(axis), axis]].round().long() + window // 2
    inside = ((index >= 0) & (index < window)).all(1)
    where = index[inside].unbind(1)
    sums = acs.samples.new_zeros(*ACS_WINDOW, acs.coils).index_put_(where, acs.samples.T[inside], accumulate=True)
    counts = index.new_zeros(ACS_WINDOW).index_put_(where, index.new_ones(()), accumulate=True)
    return sums / counts.clamp(min=1)[..., None], counts > 0


def _complete_patches(values: Tensor, known: Tensor, offsets: Tensor, most: int) -> Tensor:
    """(patch, offset * coil): where all of `offsets`, (offset, 3), are known, those nearest to the centre."""
    offsets = offsets - offsets.amin(0)
    z, y, x = (max(0, size - extent) for size, extent in zip(ACS_WINDOW, offsets.amax(0).tolist(), strict=True))
    complete = known.new_ones(z, y, x)
    for first, second, third in offsets.tolist():
        complete &= known[first : first + z, second : second + y, third : third + x]
    corners = complete.nonzero()
    corners = corners[(corners[:, 2] - x // 2).abs().argsort(stable=True)[:most]]
    return values[(corners[:, None] + offsets.to(corners.device)).unbind(2)].flatten(1)


def _ridge_regression(patches: Tensor, unknowns: int, regularization: float) -> Tensor:
    """The matrix that predicts the last columns of `patches` from the first `unknowns`."""
    patches = patches / patches.abs().max().clamp(min=1e-30)
    products = (patches[:, :unknowns].mH @ patches).to(torch.complex128)
    gram, right = products[:, :unknowns], products[:, unknowns:]
    gram.diagonal().add_(regularization * gram.norm() + 1e-30)
    return torch.linalg.solve(gram, right).to(patches.dtype)
