"""Lines of the Cartesian grid, and how straight runs are put on them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from wcrr.mri.kspace import KSpace, Shape
from wcrr.mri.runs import Runs, across

BATCH = 1 << 20
"""Entries of the interpolation matrices that are built at once: few enough to stay in the cache."""


@dataclass(frozen=True)
class Lines:
    """Whole lines along `axis` of the grid of `shape`, of which only some points need hold data."""

    shape: Shape
    axis: int
    positions: Tensor
    """(line, 2) int64, in grid steps along the two other axes."""
    values: Tensor
    """(line, point, coil) complex64, with k = 0 at point N // 2, and 0 where nothing is known."""
    known: Tensor
    """(line, point) bool. A value of 0 may well be known."""

    def kspace(self) -> KSpace:
        """The known points, with one readout per line."""
        line, point = self.known.nonzero().T
        steps = torch.empty(len(line), 3, device=line.device)
        steps[:, across(self.axis)] = self.positions[line].float()
        steps[:, self.axis] = point - self.shape[self.axis] // 2
        return KSpace(self.values[line, point].T, steps / steps.new_tensor(self.shape), line)


def grid_runs(kspace: KSpace, shape: Shape, runs: Runs) -> Lines:
    """Sinc interpolation from the samples' true positions. It also drops what oversampling saw outside the FOV.

    Runs that share a line are joined, and averaged where they overlap. There must be at least one run.
    """
    size = shape[runs.axis]
    positions, line_of_run = runs.lines.unique(dim=0, return_inverse=True)
    line = line_of_run[runs.run]
    along = kspace.trajectory[runs.members, runs.axis] * size
    points = torch.arange(size, device=along.device) - size // 2
    spacing = _spacing(along, runs.run)

    # With the lines laid end to end on one axis, two sorted lists tell how many runs cover a place.
    pitch = 4.0 * size
    place = line.double() * pitch + along
    blank = place.new_zeros(len(runs.lines))
    starts = blank.scatter_reduce(0, runs.run, place - 0.45 * spacing, "amin", include_self=False).sort().values
    ends = blank.scatter_reduce(0, runs.run, place + 0.45 * spacing, "amax", include_self=False).sort().values

    def cover(places: Tensor) -> Tensor:
        return torch.searchsorted(starts, places, right=True) - torch.searchsorted(ends, places)

    known = cover(torch.arange(len(positions), device=line.device).double()[:, None] * pitch + points) > 0
    samples = kspace.samples.T[runs.members] * (spacing / cover(place))[:, None]
    return Lines(shape, runs.axis, positions, _sinc_sums(samples, along, line, points).mul_(known[..., None]), known)


def _spacing(along: Tensor, run: Tensor) -> Tensor:
    """The mean distance from each sample to its one or two neighbours in its run."""
    linked = torch.nn.functional.pad((run.diff() == 0).float(), (1, 1))
    gaps = torch.nn.functional.pad(along.diff().abs(), (1, 1)) * linked
    return (gaps[1:] + gaps[:-1]) / (linked[1:] + linked[:-1])


def _sinc_sums(samples: Tensor, along: Tensor, line: Tensor, points: Tensor) -> Tensor:
    """For each line, the sum of its `samples`, (sample, coil), times sinc(point - along): (line, point, coil)."""
    counts, order = line.bincount(), line.argsort(stable=True)
    firsts = counts.cumsum(0) - counts
    sums = samples.new_empty(len(counts), len(points), samples.shape[1])
    # Lines of like length go together, so that little is padded.
    for batch in counts.argsort().split(max(1, BATCH // (len(points) * int(counts.max())))):
        slot = torch.arange(int(counts[batch].max()), device=line.device)
        index = order[(firsts[batch, None] + slot).clamp(max=len(order) - 1)]
        padded = samples[index] * (slot < counts[batch, None])[..., None]
        # torch.sinc is not vectorised, and takes five times as long.
        angle = (points[:, None] - along[index][:, None]).abs_().mul_(math.pi).clamp_(min=1e-6)
        total = angle.sin().div_(angle) @ torch.view_as_real(padded).flatten(2)
        sums[batch] = torch.view_as_complex(total.unflatten(2, (-1, 2)))
    return sums
