from dataclasses import replace

import numpy as np
import pytest
import torch

from simulated import as_scan, simulated
from wcrr.chain.running import run_chain
from wcrr.evaluation.misfit import Residual
from wcrr.simulation.flaws import Flaws
from wcrr.steps.sense import Sense


def attributes(change=lambda kspace: kspace, noise=0.01, **flaws):
    simulation = simulated("radial", (1, 48, 48), 4, noise, acceleration=0.3, shuffle=True, flaws=Flaws(**flaws))
    scan = as_scan(simulation)
    [volume] = run_chain([Sense()], [replace(scan, kspace=change(scan.kspace))])
    return volume.metadata


def test_a_clean_scan_is_fitted_down_to_its_noise():
    found = attributes()
    assert 0.85 < found["misfit"] < 1.1
    assert "suspect" not in found


def test_a_small_error_casts_no_doubt_however_low_the_noise():
    found = attributes(noise=1e-4, delays_us=(0.05, 0.05, 0))
    assert found["misfit"] > 3
    assert "suspect" not in found


def test_a_magnetisation_that_decays_casts_no_doubt():
    found = attributes(lambda it: replace(it, samples=it.samples * torch.exp(-it.shot / it.shot.max())))
    assert found["misfit"] > 3
    assert "suspect" not in found


def test_a_decay_that_the_model_follows_may_still_be_uneven():
    simulation = simulated("radial", noise=0.001)
    gains = torch.exp(0.5 - simulation.kspace.shot / simulation.kspace.shot.max())
    kspace = replace(simulation.kspace, samples=simulation.kspace.samples * gains)
    residual = Residual.of(kspace.samples * (1 + 0.1j), kspace, simulation.protocol.shape)
    assert residual.doubt().startswith("poor fit")
    assert residual.doubt(followed=gains) is None


@pytest.mark.parametrize(("spikes", "shift", "is_kept"), [(0, 0, True), (40, 1, True), (40, 0, False)])
def test_a_poor_fit_does_not_vouch_for_a_still_head(spikes, shift, is_kept):
    scan = as_scan(simulated("radial", (1, 48, 48), 4, 0.01, acceleration=0.3, flaws=Flaws(spikes=spikes)))
    [volume] = run_chain([Sense()], [scan.found(poses=np.full((2, 6), shift))])
    assert (volume.findings.poses is not None) == is_kept


def test_samples_without_weight_do_not_count():
    def dropped(kspace):
        weights = (torch.arange(len(kspace.shot)) % 100 > 0).float()
        return replace(kspace, samples=kspace.samples + 1 - weights, weights=weights)

    assert attributes(dropped)["misfit"] < 1.1


@pytest.mark.parametrize(
    ("flaws", "cause"), [({"spikes": 40}, "spikes"), ({"motion": 15}, "motion"), ({"delays_us": (9, 6, 0)}, "delays")]
)
def test_a_poor_fit_names_its_likely_cause(flaws, cause):
    assert cause in attributes(**flaws)["suspect"]
