from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from probes import image
from wcrr import WcrrError
from wcrr.data.findings import Findings
from wcrr.io.poses import check_poses_output, write_poses

POSES = np.array([[0.0] * 6, [1, -2, 3, 4, 5, -6]])


def moved_image(axes, poses):
    result = replace(image(np.zeros((1, 2, 2, 2), np.float32)), findings=Findings(poses=poses))
    result.head["read_dir"], result.head["phase_dir"], result.head["slice_dir"] = axes
    return result


@pytest.mark.parametrize("handedness", [1, -1])
def test_the_table_moves_a_point_of_the_patient_as_the_poses_move_its_voxel(tmp_path, handedness):
    axes = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix() * [[1], [1], [handedness]]
    write_poses(tmp_path / "poses.txt", [moved_image(axes, POSES)])
    first, row = np.loadtxt(tmp_path / "poses.txt")
    point, to_ras = np.array([30.0, -50, 20]), axes * [-1, -1, 1]
    expected = (Rotation.from_rotvec(POSES[1, 3:], degrees=True).apply(point) + POSES[1, :3]) @ to_ras
    assert not first.any()
    np.testing.assert_allclose(Rotation.from_rotvec(row[3:]).apply(point @ to_ras) + row[:3], expected, atol=1e-3)


def test_each_volume_has_one_table_however_many_images_it_has(tmp_path):
    images = [moved_image(np.eye(3), poses) for poses in (POSES, POSES, None, 2 * POSES)]
    write_poses(tmp_path / "poses.txt", images)
    assert {path.name: np.loadtxt(path)[1, 2] for path in tmp_path.iterdir()} == {"poses.txt": 3, "poses_2.txt": 6}


def test_without_poses_there_is_a_warning_and_no_table(tmp_path, caplog):
    write_poses(tmp_path / "poses.txt", [moved_image(np.eye(3), None)])
    assert "is not written" in caplog.text and not any(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "message"), [("scan.h5", "End it in .txt"), ("absent/poses.txt", "does not exist")])
def test_a_wrong_name_is_refused_before_the_work(tmp_path, name, message):
    with pytest.raises(WcrrError, match=message):
        check_poses_output(tmp_path / name)
