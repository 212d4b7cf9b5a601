"""The paper's properties, on the weights that are shipped."""

from dataclasses import replace

import pytest
import torch
import yaml

from numerics import random_complex, relative_error
from wcrr.priors.wcrr.adaptation import LARGEST_WEIGHT
from wcrr.priors.wcrr.cpu import CpuRegulariser
from wcrr.priors.wcrr.regulariser import QUARTER_TURNS, respond, respond_transposed
from wcrr.priors.wcrr.spectrum import spectral_norm
from wcrr.priors.wcrr.weights_file import DEFAULT_WEIGHTS, PLAIN_WEIGHTS, format_version, load_weights
from wcrr.solvers.common import dot

SHAPE = (9, 11, 13)
at_every_noise = pytest.mark.parametrize("sigma", [0.001, 0.004, 0.02, 0.3])


@pytest.fixture(scope="module", params=[DEFAULT_WEIGHTS, PLAIN_WEIGHTS], ids=["default", "plain"])
def path(request):
    return request.param


@pytest.fixture(scope="module")
def weights(path):
    return load_weights(path)


def test_the_filters_have_norm_one(weights):
    assert float(spectral_norm(weights.layers, 128)) == pytest.approx(1, abs=1e-3)
    vector = random_complex(33, 35, 37)
    for _ in range(40):
        vector = respond_transposed(weights.layers, respond(weights.layers, vector / vector.norm()))
    assert 0.95 < vector.norm().sqrt() < 1.001


def test_the_filters_ignore_a_constant(weights):
    assert respond(weights.layers, torch.full(SHAPE, 1 + 2j))[:, 3:-3, 3:-3, 3:-3].abs().max() < 1e-5


@at_every_noise
def test_each_potential_is_weakly_convex_and_never_negative(weights, sigma):
    ridges = weights.at(sigma)
    response = (torch.linspace(-2, 2, 4001, dtype=torch.float64) / ridges.alpha[:, None])[:, None, None]
    assert (ridges.activation(response).diff() / response.diff()).min() >= -1 - 1e-6
    assert ridges.potential(response).min() >= 0


@at_every_noise
def test_the_regulariser_is_weakly_convex(weights, sigma):
    """The least eigenvalue of the Hessian is above -1, also where most responses are on the concave part."""
    ridges = weights.at(sigma)
    for size in (0.3, 1, 3):
        hessian = CpuRegulariser(ridges, (5, 5, 7)).hessian(size * sigma * random_complex(5, 5, 7))
        basis = torch.view_as_complex(torch.eye(350).view(350, 5, 5, 7, 2))
        matrix = torch.stack([torch.view_as_real(hessian(vector)).flatten() for vector in basis])
        assert torch.linalg.eigvalsh(matrix).min() >= -1
    a, b = sigma * random_complex(*SHAPE), sigma * random_complex(*SHAPE)
    assert dot(ridges.evaluate(a)[1] - ridges.evaluate(b)[1], a - b) >= -dot(a - b, a - b)


def test_with_block_weights_it_is_weakly_convex_by_the_largest_of_them():
    ridges = load_weights(DEFAULT_WEIGHTS).at(0.02)
    blocks = LARGEST_WEIGHT * (torch.rand(3, 3, 4, 4, len(ridges.alpha)) < 0.9)
    hessian = CpuRegulariser(replace(ridges, block_weights=blocks), (5, 5, 7)).hessian(0.03 * random_complex(5, 5, 7))
    basis = torch.view_as_complex(torch.eye(350).view(350, 5, 5, 7, 2))
    matrix = torch.stack([torch.view_as_real(hessian(vector)).flatten() for vector in basis])
    assert torch.linalg.eigvalsh(matrix).min() >= -LARGEST_WEIGHT


def test_turning_the_filters_equals_turning_the_volume(weights):
    ridges, image = weights.at(0.02), 0.03 * random_complex(*SHAPE)
    as_in_the_paper = [ridges.potential(respond(ridges.layers, image.rot90(*turn))).sum() for turn in QUARTER_TURNS]
    assert len({float(value) for value in as_in_the_paper}) == 4
    assert float(ridges.value(image)) == pytest.approx(float(sum(as_in_the_paper)) / 4, rel=1e-5)


@at_every_noise
def test_the_gradient_agrees_with_autograd(weights, sigma):
    ridges, image = weights.at(sigma), (sigma * random_complex(*SHAPE)).requires_grad_()
    (expected,) = torch.autograd.grad(ridges.value(image), image)
    for regulariser in (ridges, CpuRegulariser(ridges, SHAPE)):
        assert relative_error(regulariser.evaluate(image.detach())[1], expected) < 1e-4


def test_the_card_describes_these_weights(weights, path):
    card = yaml.safe_load(path.with_suffix(".yaml").read_text(encoding="utf-8"))
    assert card["widths"] == weights.widths
    assert card["finished"]
    assert card["weights_format_version"] == format_version(weights)
    assert all(any(name.split(".")[0] in credit for credit in card["credits"]) for name in card["data"])
