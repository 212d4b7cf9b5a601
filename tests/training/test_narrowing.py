import pytest
import torch

from wcrr import WcrrError
from wcrr.priors.wcrr.spectrum import compose
from wcrr.priors.wcrr.weights_file import PLAIN_WEIGHTS, load_weights
from wcrr.training import narrowing

LAYERS = load_weights(PLAIN_WEIGHTS).layers


def test_a_narrower_cascade_makes_nearly_the_same_filters(monkeypatch):
    monkeypatch.setattr(narrowing, "ITERATIONS", 200)
    wide = [*LAYERS[:-1], LAYERS[-1][[4, 14]]]
    found = narrowing.narrowed(wide, (2, 4), torch.Generator().manual_seed(0))
    assert [tuple(layer.shape[:2]) for layer in found] == [(2, 2), (4, 2), (2, 4)]
    assert found[0].mean((2, 3, 4)).abs().max() < 1e-6
    assert (compose(found) - compose(wide)).norm() < 0.2 * compose(wide).norm()


def test_the_number_of_layers_cannot_change():
    with pytest.raises(WcrrError, match="need 2 numbers"):
        narrowing.narrowed(LAYERS, (4,), torch.Generator())
