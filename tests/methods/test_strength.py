"""The strength for single slices, and for samples that the model does not explain."""

from dataclasses import replace

import pytest
import torch

from simulated import as_scan, simulated
from wcrr.data.sampling import Sampling
from wcrr.methods.strength import CellNoise, automatic_strength, error_variance
from wcrr.priors.wcrr.weights_file import DEFAULT_WEIGHTS, PLAIN_WEIGHTS, load_weights
from wcrr.steps.grappa import Grappa
from wcrr.steps.wcrr import Wcrr

SLICE = (1, 39, 40)


def error(volume, simulation):
    inside = simulation.truth > 0.05
    found, truth = volume.image.abs()[inside], simulation.truth[inside]
    return float((found * (found @ truth) / (found @ found) - truth).norm() / truth.norm())


def test_the_variance_follows_the_signal_where_the_residual_hides_the_error():
    radius = torch.arange(64.0)
    signal, ones = 1e4 / (1 + radius) ** 3, torch.ones(64)
    assert error_variance(1.2 * ones, signal, radius, ones) is None
    variance = error_variance(torch.where(radius < 4, 1 + 0.1 * signal, 1), signal, radius, ones)
    assert variance[[0, 5, 63]].tolist() == pytest.approx([100, 6, 1], rel=0.25)


@pytest.mark.parametrize(("path", "on_the_grid"), [(DEFAULT_WEIGHTS, 2), (PLAIN_WEIGHTS, 1)])
def test_a_slice_gets_a_stronger_prior(path, on_the_grid):
    weights, noise = load_weights(path), CellNoise(0.01, 1, 0.3)
    volume = automatic_strength(weights, noise)[0]
    assert automatic_strength(weights, noise, is_slice=True)[0] == 2 * volume
    assert automatic_strength(weights, noise, is_slice=True, cartesian=True)[0] == on_the_grid * volume


@pytest.mark.parametrize(("path", "against_trusting"), [(DEFAULT_WEIGHTS, 1), (PLAIN_WEIGHTS, 0.75)])
def test_an_error_of_the_model_does_not_become_structure(path, against_trusting):
    """The default weights were trained with errors of the model, so they have less to gain from allowing for one."""
    simulation = simulated("radial", shape=SLICE, coils=1, acceleration=1, noise=0.001, shuffle=True)
    shot = simulation.kspace.shot
    simulation.kspace.samples.mul_(torch.exp(0.25j * torch.randn(int(shot.max()) + 1))[shot])  # An unsteady phase.
    preview, scan = Grappa().process(as_scan(simulation))
    [allowing] = Wcrr(iterations=50, weights=path).process(scan)
    [trusting] = Wcrr(iterations=50, weights=path, lambda_=allowing.metadata["lambda"]).process(scan)
    assert error(allowing, simulation) < 0.75 * error(preview, simulation)
    assert error(allowing, simulation) < against_trusting * error(trusting, simulation)


def test_a_scan_that_fits_is_solved_once():
    scan = as_scan(simulated("radial", shape=SLICE, coils=4, acceleration=1))
    [automatic] = Wcrr().process(scan)
    [given] = replace(Wcrr(), lambda_=automatic.metadata["lambda"]).process(scan)
    assert torch.equal(automatic.image, given.image)


def test_a_signal_that_decays_from_shot_to_shot_is_followed():
    simulation = simulated("radial", noise=0.03)
    shot, scan = simulation.kspace.shot, as_scan(simulation)
    gains = torch.linspace(1.5, 0.5, int(shot.max()) + 1)[torch.randperm(int(shot.max()) + 1)][shot]
    decaying = replace(scan, kspace=replace(scan.kspace, samples=scan.kspace.samples * gains))
    [steady], [followed] = (Wcrr().process(it) for it in (scan, decaying))
    assert "shot_gain" not in steady.metadata
    assert [float(it) for it in followed.metadata["shot_gain"].split(" to ")] == pytest.approx([0.5, 1.5], abs=0.06)
    assert error(followed, simulation) < 1.1 * error(steady, simulation)


@pytest.mark.parametrize("shape", [(1, 21, 30), (12, 15, 18)])
def test_each_shell_of_k_space_has_a_coverage_of_its_own(shape):
    cells = torch.cartesian_prod(*map(torch.fft.fftfreq, shape))
    assert Sampling.of(cells, shape).shell_coverage == (1, 1, 1, 1)
    inner = Sampling.of(cells[cells.norm(dim=1) < 0.45], shape).shell_coverage
    assert inner[:2] == (1, 1) and 0.4 < inner[2] < 0.8 and inner[3] == 0
