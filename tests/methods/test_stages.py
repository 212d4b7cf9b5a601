from dataclasses import replace

import pytest
import torch

from simulated import as_scan, simulated
from wcrr.data.support import Support
from wcrr.methods.stages import adaptive_stages
from wcrr.methods.strength import follow_image
from wcrr.priors.wcrr.weights_file import DEFAULT_WEIGHTS, load_weights
from wcrr.steps.wcrr import Wcrr


@pytest.fixture(scope="module")
def problem():
    return Wcrr().problem(as_scan(simulated(noise=0.05)))


def stages_at(problem, factor):
    strength = Wcrr().chosen_strength(problem)
    strength = replace(strength, lambda_=factor * strength.lambda_)
    return adaptive_stages(load_weights(DEFAULT_WEIGHTS), strength, problem.noise, problem.density, problem.support)


def test_a_chosen_strength_changes_the_last_stage_alone(problem):
    (*usual, last), (*weak, weak_last) = stages_at(problem, 1), stages_at(problem, 0.1)
    assert [stage.lambda_ for stage in weak] == [stage.lambda_ for stage in usual]
    assert weak_last.lambda_ == pytest.approx(0.1 * last.lambda_)
    assert torch.equal(*(it.regulariser(problem.initial_image).block_weights for it in (last, weak_last)))


def test_the_history_is_kept_unless_the_strength_needs_another_preconditioner(problem):
    assert stages_at(problem, 1)[-1].preconditioner is None
    assert stages_at(problem, 10)[-1].preconditioner is not None


@pytest.mark.parametrize(("weight", "factor"), [(1.0, 0.8), (1.9, 1.0), (2.85, 1.5), (4.0, 2.0)])
def test_the_weights_in_the_tissue_alone_set_the_factor_for_all(weight, factor):
    image, weights = torch.zeros(4, 6, 8, dtype=torch.complex64), torch.full((2, 3, 4, 4, 8), 3.0)
    image[..., :4], weights[:, :, :2] = 0.5, weight
    torch.testing.assert_close(follow_image(weights.clone(), image, Support.whole(image.shape)), factor * weights)


def test_the_air_of_a_slice_does_not_get_its_larger_lambda():
    image, weights = torch.zeros(1, 6, 8, dtype=torch.complex64), torch.full((1, 3, 4, 4, 8), 2.1)
    image[..., :4] = 0.5
    found = follow_image(weights, image, Support.whole(image.shape))
    assert found[0, 0, :, 0, 0].tolist() == pytest.approx([2.1, 2.1, 0.5, 0.5])
