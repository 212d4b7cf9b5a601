from dataclasses import replace

import pytest
import torch

from numerics import random_complex, relative_error
from simulated import ODD_SHAPE, simulated
from wcrr.mri.grappa import Kernel, fill
from wcrr.mri.grappa_dcp import complete_lattice
from wcrr.mri.lattice import Lattice
from wcrr.mri.lines import Lines
from wcrr.mri.nufft import plan_nufft
from wcrr.simulation.trajectories import acs_block, caipirinha


def complete(simulation, calibration=None):
    """With hardly any regularisation, whose bias would hide a fault in the noise-free scans here."""
    return complete_lattice(simulation.kspace, calibration, simulation.protocol.shape, 5, 4, 1e-6)


def error(completion, simulation):
    nufft = plan_nufft(completion.kspace.trajectory, simulation.protocol.shape)
    return relative_error(completion.kspace.samples, nufft.forward(simulation.maps * simulation.image))


def test_filling_in_hybrid_space_is_the_sum_over_the_kernel():
    lattice, sources = Lattice(2, 2, 1), torch.tensor([[0, 0], [0, 2], [2, 1], [2, -1]])
    kernel = Kernel(lattice, sources, random_complex(3, 4 * 2, 3 * 2))
    lines = Lines((9, 9, 7), 2, sources, random_complex(4, 7, 2), torch.ones(4, 7, dtype=torch.bool))
    padded = torch.nn.functional.pad(lines.values.transpose(0, 1).flatten(1), (0, 0, 1, 1))
    expected = sum(padded[tap : tap + 7] @ kernel.weights[tap] for tap in range(3)).view(7, 3, 2)
    (filled,) = fill(lines, kernel)
    for target, offset in enumerate(lattice.cell()[1:]):
        (found,) = filled.values[(filled.positions == offset).all(1)]
        assert relative_error(found, expected[:, target]) < 1e-5


@pytest.mark.parametrize(("shape", "acceleration"), [(ODD_SHAPE, 4), (ODD_SHAPE, 2), ((1, 63, 60), 3)])
def test_every_missing_line_is_predicted_once(shape, acceleration):
    simulation = simulated("caipi", shape, coils=16, noise=0, acceleration=acceleration)
    completion = complete(simulation)
    points = completion.kspace.trajectory
    assert completion.lattice.acceleration == acceleration
    assert len(points.unique(dim=0)) == len(points) > 0.95 * simulation.image.numel()
    assert error(completion, simulation) < 0.05


@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 0, 1], [1, 2, 0]])
def test_a_separate_acs_along_x_serves_runs_along_any_axis(axes):
    shots = caipirinha((25, 25, 25), 4, acs=False)[..., axes]
    simulation = simulated("golf-external-acs", (25, 25, 25), coils=16, noise=0, shots=shots)
    completion = complete(simulation, simulation.calibration)
    assert completion.kernel and error(completion, simulation) < 0.05


def test_calibration_lines_that_only_fill_the_gaps_are_joined_with_the_imaging_lines():
    imaging, block = caipirinha(ODD_SHAPE, 4, acs=False), acs_block(ODD_SHAPE)
    gaps = block[torch.cdist(block[:, 0], imaging[:, 0]).amin(1) > 0.01]
    simulation = simulated(coils=16, noise=0, shots=imaging)
    completion = complete(simulation, simulated(coils=16, noise=0, shots=gaps).kspace)
    assert completion.kernel and error(completion, simulation) < 0.05


def test_a_dead_coil_does_no_harm():
    simulation = simulated("caipi", coils=16, noise=0, acceleration=4)
    simulation.kspace.samples[0], simulation.maps[0] = 0, 0
    assert error(complete(simulation), simulation) < 0.05


def test_the_gain_of_the_acs_does_not_matter():
    simulation = simulated("golf-external-acs", noise=0.1)
    faint = replace(simulation.calibration, samples=1e-25 * simulation.calibration.samples)
    expected = complete(simulation, simulation.calibration).kspace.samples
    assert relative_error(complete(simulation, faint).kspace.samples, expected) < 1e-3
