"""The norm of the filters, against power iteration on a small volume."""

import pytest
import torch

from numerics import random_complex
from wcrr.priors.wcrr.regulariser import respond, respond_transposed
from wcrr.priors.wcrr.spectrum import compose, spectral_norm


def norm_by_power_iteration(layers):
    vector = random_complex(13, 15, 17)
    for _ in range(100):
        vector = respond_transposed(layers, respond(layers, vector / vector.norm()))
    return float(vector.norm().sqrt())


def test_the_norm_of_random_filters_is_that_of_a_volume():
    layers = [torch.randn(4, 2, 3, 3, 3), torch.randn(6, 4, 3, 3, 3)]
    assert 0.9 < norm_by_power_iteration(layers) / float(spectral_norm(layers, 32)) < 1.001


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_norm_sees_filters_that_cancel_except_at_a_face(axis):
    """One channel is shifted there and back, and the other is taken from it."""
    there, back = torch.zeros(2, 2, 3, 3, 3), torch.zeros(2, 2, 3, 3, 3)
    there[0, 0, 0, 1, 1], there[1, 0, 1, 1, 1] = 1, 1
    back[0, 0, 2, 1, 1], back[0, 1, 1, 1, 1] = 1, -1
    layers = [layer.transpose(2, 2 + axis) for layer in (there, back)]
    assert not compose(layers).any()
    assert float(spectral_norm(layers, 8)) == pytest.approx(norm_by_power_iteration(layers)) == pytest.approx(1)
