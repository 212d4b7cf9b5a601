import pytest
import torch

from numerics import random_complex
from wcrr.data.support import Support
from wcrr.priors.wcrr import adaptation
from wcrr.priors.wcrr.fast import fastest
from wcrr.priors.wcrr.weights_file import DEFAULT_WEIGHTS, load_weights

SIGMA, COVERAGE = 0.01, (0.3, 0.3, 0.1, 0.02)


def activity_and_weights(image, support):
    weights = load_weights(DEFAULT_WEIGHTS)
    activity = fastest(ridges := weights.at(SIGMA), support).activity(image)
    return activity, weights.adaptation.block_weights(activity.clone(), image, support, ridges.alpha, SIGMA, COVERAGE)


def test_slabs_and_skipped_air_change_no_weight_that_counts(monkeypatch):
    voxels = torch.zeros(23, 41, 37, dtype=torch.bool)
    voxels[:15, 14:25, 17:30] = torch.rand(15, 11, 13) < 0.3
    support, image = Support.around(voxels), 0.05 * random_complex(23, 41, 37) * voxels
    activity, expected = activity_and_weights(image, Support.whole(image.shape))
    monkeypatch.setattr(adaptation, "SLAB", 3)
    found = activity_and_weights(support.pack(image), support)[1]
    torch.testing.assert_close(found[activity > 1e-4], expected[activity > 1e-4], rtol=1e-2, atol=0)
    assert (found == 0).float().mean() > 0.5


@pytest.mark.parametrize("size", [0, SIGMA, 1e6])
@pytest.mark.parametrize("shape", [(1, 9, 7), (2, 3, 1), (7, 9, 11)])
def test_the_weights_stay_within_their_bounds(shape, size):
    found = activity_and_weights(size * random_complex(*shape), Support.whole(shape))[1]
    assert adaptation.LEAST_WEIGHT <= found.min() <= found.max() <= adaptation.LARGEST_WEIGHT + 1e-6


def test_texture_is_spared_and_flat_tissue_is_not():
    image = torch.full((16, 16, 40), 0.4, dtype=torch.complex64) + 0.1 * SIGMA * random_complex(16, 16, 40)
    image[..., 20:] += 5 * SIGMA * torch.randn(16, 16, 20)
    found = activity_and_weights(image, Support.whole(image.shape))[1][3:5, 3:5]
    assert found[:, :, 4:6].mean() > 1.5 * found[:, :, 14:16].mean()


def test_the_same_faint_texture_is_smoothed_more_in_an_image_that_is_flat_elsewhere():
    flat = torch.full((16, 16, 96), 0.4, dtype=torch.complex64) + 0.1 * SIGMA * random_complex(16, 16, 96)
    textured = flat + SIGMA * torch.randn(16, 16, 96)
    flat[..., :24] = textured[..., :24]
    in_flat, in_textured = (activity_and_weights(it, Support.whole(it.shape))[1][:, :, :6] for it in (flat, textured))
    assert in_flat.mean() > 1.1 * in_textured.mean()
