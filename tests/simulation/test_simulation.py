import nibabel
import numpy as np
import pytest
import torch

from numerics import direct_sum, relative_error
from simulated import simulated
from wcrr.errors import WcrrError
from wcrr.simulation.coils import coil_maps
from wcrr.simulation.phantom import head_phantom
from wcrr.simulation.phase import image_phase
from wcrr.simulation.trajectories import TRAJECTORIES
from wcrr.simulation.volumes import load_volume


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("name", TRAJECTORIES)
@pytest.mark.parametrize("shape", [(24, 24, 24), (25, 33, 27), (1, 48, 45)])
def test_trajectories_span_k_space_and_stay_inside(name, shape):
    reach = TRAJECTORIES[name](shape).abs().amax((0, 1))
    assert (reach <= 0.5).all()
    assert (reach > 0.35).tolist() == [size > 1 for size in shape]


@pytest.mark.parametrize("name", ["golf-external-acs", "radial", "spiral"])
@pytest.mark.parametrize("acceleration", [8, 12])
def test_the_acceleration_counts_lines_per_shot(name, acceleration):
    assert 48 * 48 / len(TRAJECTORIES[name]((48, 48, 24), acceleration)) == pytest.approx(acceleration, rel=0.05)


@pytest.mark.parametrize("coils", [1, 4, 32])
def test_coil_maps_are_normalised_smooth_and_not_periodic(coils):
    maps = coil_maps((24, 25, 26), coils, seeded())
    assert torch.allclose(maps.norm(dim=0), torch.ones(()))
    assert maps.diff().norm(dim=0).mean() < 0.2 < (maps[..., 0] - maps[..., -1]).norm(dim=0).mean()
    assert relative_error(coil_maps((24, 25, 26), coils, seeded(1)), maps) > 0.5


def test_the_phase_varies_in_proportion_to_its_strength():
    magnitude = head_phantom((24, 25, 26), seeded())
    flat, weak, strong = (float(image_phase(magnitude, seeded(), strength).std()) for strength in (0, 1, 3))
    assert flat < 1e-6 and weak > 0.3 and strong == pytest.approx(3 * weak, rel=1e-4)


def test_the_samples_follow_the_signal_equation():
    simulation = simulated(coils=2, noise=0, gain=5)
    expected = 5 * direct_sum(simulation.maps * simulation.image, simulation.kspace.trajectory[::200])
    assert relative_error(simulation.kspace.samples[:, ::200], expected) < 1e-3


def test_data_and_noise_scan_have_the_stated_covariance():
    clean, noisy = (simulated(coils=3, noise=noise, noise_correlation=0.5, gain=10) for noise in (0, 0.1))
    expected = torch.tensor([[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]])
    assert relative_error(torch.cov(noisy.kspace.samples - clean.kspace.samples), expected) < 0.05
    assert relative_error(torch.cov(noisy.noise_scan.flatten(1)), expected) < 0.05


@pytest.mark.parametrize("orientation", [[[0, 1], [1, 1], [2, 1]], [[2, -1], [0, 1], [1, -1]]])
def test_a_nifti_point_keeps_its_place_in_the_patient(tmp_path, orientation):
    values = np.zeros((21, 21, 21), np.float32)
    values[10 + 2, 10 + 4, 10 + 3] = 7  # 4 mm right, 8 mm to the front, 6 mm up.
    nibabel.Nifti1Image(values, np.diag([2, 2, 2, 1])).as_reoriented(np.array(orientation)).to_filename(
        tmp_path / "a.nii"
    )
    volume = load_volume(tmp_path / "a.nii", (25, 30, 31), (25, 30, 62))
    assert np.unravel_index(int(volume.argmax()), volume.shape) == (12 + 6, 15 - 8, 15 - 2)


@pytest.mark.parametrize(("shape", "message"), [((4, 4, 4, 2), "one 3D volume"), ((4, 4, 4), "no positive value")])
def test_unfit_volumes_are_refused(tmp_path, shape, message):
    nibabel.Nifti1Image(np.zeros(shape, np.float32), np.eye(4)).to_filename(tmp_path / "a.nii")
    with pytest.raises(WcrrError, match=message):
        load_volume(tmp_path / "a.nii", (24, 24, 24), (24, 24, 24))
