"""GRAPPA + DCp: fill the lattice of a trajectory, if it has one, then take the density-compensated adjoint."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from wcrr.mri.density import pipe_weights
from wcrr.mri.encoding import plan_encoding
from wcrr.mri.grappa import calibrate, fill
from wcrr.mri.kspace import KSpace, Shape
from wcrr.mri.lattice import Lattice, infer_lattice
from wcrr.mri.lines import grid_runs
from wcrr.mri.runs import across, find_runs

STRAIGHT_SHARE = 0.05
"""With less of the samples in runs, the runs are chance tangents, as spirals have."""


@dataclass(frozen=True)
class Completion:
    """What GRAPPA made of a scan."""

    kspace: KSpace
    """The measured and filled grid points with the curved samples, or the scan as it was if nothing was filled."""
    lattice: Lattice | None = None
    kernel: tuple[int, int] | None = None
    """The taps and the source lines that were used. None with a lattice means that the ACS was too small."""


def complete_lattice(
    kspace: KSpace, calibration: KSpace | None, shape: Shape, taps: int, width: int, regularization: float
) -> Completion:
    """The last three arguments are those of `grappa.calibrate`."""
    runs = find_runs(kspace, shape)
    first, second = across(runs.axis)
    lattice = infer_lattice(runs.lines, (shape[first], shape[second]))
    if lattice is None or len(runs.members) < STRAIGHT_SHARE * len(kspace.readout):
        return Completion(kspace)
    lines = grid_runs(kspace, shape, runs)
    measured = lines.kspace()
    for acs in _possible_acs(measured, calibration, shape):
        if kernel := calibrate(acs, shape, runs.axis, lattice, taps, width, regularization):
            curved = torch.ones_like(kspace.readout, dtype=torch.bool).index_fill_(0, runs.members, False)
            union = _join([kspace.select(curved), measured, *(part.kspace() for part in fill(lines, kernel))])
            return Completion(union, lattice, (len(kernel.weights), len(kernel.sources)))
    return Completion(kspace, lattice)


def compensated_adjoint(kspace: KSpace, maps: Tensor) -> Tensor:
    """(z, y, x): the adjoint with Pipe's weights, combined with `maps`, (coil, z, y, x)."""
    _, z, y, x = maps.shape
    weights = pipe_weights(kspace.trajectory, (z, y, x))
    return plan_encoding(kspace.trajectory, maps).adjoint(kspace.samples * weights)


def central_coverage(kspace: KSpace, shape: Shape) -> float:
    """The share of the grid cells within 2 steps of k = 0 that hold a sample. Gaps there fold the whole object."""
    cells = kspace.grid_steps(shape).round()[:, [size > 1 for size in shape]]
    central = cells[(cells.abs() <= 2).all(1)]
    return len(central.unique(dim=0)) / math.prod(min(size, 5) for size in shape)


def _possible_acs(measured: KSpace, calibration: KSpace | None, shape: Shape) -> Iterator[KSpace]:
    """The calibration scan alone comes first, as it may have another contrast. But it may only fill the gaps."""
    if calibration is not None and len((runs := find_runs(calibration, shape)).members):
        separate = grid_runs(calibration, shape, runs).kspace()
        yield separate
        yield _join([measured, separate])
    else:
        yield measured


def _join(parts: Sequence[KSpace]) -> KSpace:
    """The parts end to end. Each becomes one readout, as grid points have no order in time."""
    lengths = torch.tensor([len(part.readout) for part in parts], device=parts[0].readout.device)
    return KSpace(
        torch.cat([part.samples for part in parts], 1),
        torch.cat([part.trajectory for part in parts]),
        torch.repeat_interleave(lengths),
    )
