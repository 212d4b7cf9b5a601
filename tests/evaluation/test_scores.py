import runpy

import numpy as np
import pytest
from matplotlib.image import imread

from wcrr.errors import WcrrError
from wcrr.evaluation.pictures import save_slices
from wcrr.evaluation.scores import masked_psnr, score

TRUTH, NOISE = np.random.default_rng(0).random((2, 9, 12, 11)) ** 2


def test_psnr_ignores_gain_phase_and_background():
    truth = np.array([[[1.0, 1.0, 0.0]]])
    image = 7j * np.array([[[1.1, 0.9, 50.0]]])
    assert masked_psnr(image, truth) == pytest.approx(10 * np.log10(101))


@pytest.mark.parametrize("slices", [1, 9])
def test_the_truth_scores_best_and_an_empty_image_worst(slices):
    truth = TRUTH[:slices]
    best, middle, worst = (score(image, truth) for image in (truth, truth + 0.2 * NOISE[:slices], 0 * truth))
    assert best.psnr > middle.psnr > worst.psnr > 0
    assert best.ssim == pytest.approx(1) and best.ssim > middle.ssim > worst.ssim


def test_the_independent_scorer_agrees(shared):
    judge = runpy.run_path(shared / "yardstick" / "score.py")["score"]
    scores = score(3 * TRUTH + NOISE, TRUTH)
    assert (scores.psnr, scores.ssim) == pytest.approx(judge(3 * TRUTH + NOISE, TRUTH))


@pytest.mark.parametrize(("truth", "message"), [(TRUTH[1:], r"\(8, 12, 11\)"), (0 * TRUTH, "zero everywhere")])
def test_an_unfit_truth_is_refused(truth, message):
    with pytest.raises(WcrrError, match=message):
        score(TRUTH, truth)


@pytest.mark.parametrize("slices", [1, 9])
def test_a_picture_has_one_column_per_volume(tmp_path, slices):
    save_slices(tmp_path / "slices.png", {"faint": 1e-9j * TRUTH[:slices], "empty": 0 * TRUTH[:slices]})
    left, right = np.array_split(imread(tmp_path / "slices.png")[..., 0], 2, axis=1)
    assert left.mean() > 0.1 and right.mean() < 0.01
