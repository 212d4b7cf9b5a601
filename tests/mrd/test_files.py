import h5py
import ismrmrd
import numpy as np
import pytest

from probes import HEADER, image, readouts
from sockets import encoded
from wcrr import WcrrError
from wcrr.mrd.files import open_raw, write_raw
from wcrr.mrd.image_files import check_image_output, read_images, write_images
from wcrr.mrd.readouts import READOUT_HEADER


def read_all(path, group=None):
    with open_raw(path, group) as raw:
        return raw.header_xml, list(raw)


def ones(*shape, dtype=np.float32, **keywords):
    return image(np.ones(shape, dtype), **keywords)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a scan é.h5"


def test_raw_data_survive_a_round_trip_and_suit_the_ismrmrd_package(path):
    scan = readouts(300) + readouts(1, coils=3, samples=7) + readouts(1, samples=0)
    write_raw(path, HEADER, scan)
    header, items = read_all(path)
    assert (header, encoded(*items)) == (HEADER, encoded(*scan))
    with ismrmrd.Dataset(path, create_if_needed=False) as theirs:
        assert theirs.read_xml_header() == HEADER
        np.testing.assert_array_equal(theirs.read_acquisition(300).data, scan[300].data)
        np.testing.assert_array_equal(theirs.read_acquisition(300).traj, scan[300].trajectory)


def test_fields_are_read_by_name(path):
    scan = readouts()
    padded = np.dtype([(name, READOUT_HEADER[name]) for name in reversed(READOUT_HEADER.names)], align=True)
    floats = h5py.vlen_dtype(np.float32)
    table = np.zeros(len(scan), [("data", floats), ("head", padded), ("traj", floats)])
    for index, readout in enumerate(scan):
        head = tuple(readout.head[name] for name in padded.names)
        table[index] = readout.data.view(np.float32).ravel(), head, readout.trajectory.ravel()
    with h5py.File(path, "w") as file:
        file["dataset/xml"], file["dataset/data"] = HEADER.decode(), table
    assert encoded(*read_all(path)[1]) == encoded(*scan)


def test_a_scan_under_another_name_is_found_or_listed(path):
    write_raw(path, HEADER, readouts(), group="study/first")
    assert len(read_all(path)[1]) == len(read_all(path, "/study/first")[1]) == 4
    with h5py.File(path, "r+") as file:
        file.copy("study/first", "second")
    with pytest.raises(WcrrError, match="second, study/first"):
        read_all(path)


def test_bad_inputs_are_named(path):
    with pytest.raises(WcrrError, match="does not exist"):
        read_all(path)
    path.write_text("notes")
    with pytest.raises(WcrrError, match="not an HDF5 file"):
        read_all(path)
    write_raw(path, HEADER, readouts())
    with h5py.File(path, "r+") as file:
        record = file["dataset/data"][2]
        record["head"]["active_channels"] = 9
        file["dataset/data"][2] = record
    with pytest.raises(WcrrError, match=r"Record 2 .* 20 numbers .* 9 x 10"):
        read_all(path)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(WcrrError, match="truncated"):
        read_all(path)
    path.unlink()
    write_images(path, [ones(1, 1, 1, 1)])
    with pytest.raises(WcrrError, match="no raw data"):
        read_all(path)


def test_an_existing_file_is_extended(path):
    write_images(path, [ones(1, 2, 3, 4, series=10), ones(1, 2, 3, 4, series=2, dtype=np.complex64)], "g")
    write_images(path, [ones(1, 2, 3, 4, series=10, note=["again"])], "g")
    found = [(int(it.head["image_series_index"]), it.data.dtype, it.attributes) for it in read_images(path)]
    assert found == [(2, np.complex64, {}), (10, np.float32, {}), (10, np.float32, {"note": ["again"]})]
    with ismrmrd.Dataset(path, "g", create_if_needed=False) as theirs:
        assert theirs.read_image("image_10", 1).data.shape == (1, 2, 3, 4)


def test_an_image_that_does_not_fit_its_series_is_kept(path):
    write_images(path, [ones(1, 1, 2, 2), ones(1, 1, 3, 3), ones(1, 1, 2, 2, dtype=np.uint16)], "g")
    assert [read_images(path, group)[0].data.nbytes for group in ["g", "g_2", "g_3"]] == [16, 36, 8]


def test_a_failure_leaves_an_existing_file_as_it_was(path):
    write_images(path, [ones(1, 1, 1, 1)], "g")
    before = path.read_bytes()
    with pytest.raises(WcrrError):
        write_images(path, [ones(1, 1, 1, 1), ones(1, 1)], "g")
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_bad_outputs_are_found_beforehand(path, tmp_path):
    path.write_text("notes")
    write_images(tmp_path / "good.h5", [ones(1, 1, 1, 1)], "g")
    for output, group, reason in [
        (tmp_path / "absent" / "out.h5", None, "folder"),
        (tmp_path, None, "not a writable file"),
        (path, None, "not an HDF5 file"),
        (tmp_path / "good.h5", "g/image_1/data", "cannot be a group"),
    ]:
        with pytest.raises(WcrrError, match=reason):
            check_image_output(output, group)
    assert path.read_text() == "notes"


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("siemens_fieldmap_20ch.h5", 128),
        ("bonn_jemris_spiral_signals.h5", 16),
        ("bonn_spiral_7T_protocol.h5", 141),
        ("koma_signal.mrd", 101),
        ("koma_old_signal.mrd", 2048),
    ],
)
def test_files_of_other_tools_are_read(shared, name, count):
    header, items = read_all(shared / "data" / "mrd" / name)
    assert b"ismrmrdHeader" in header
    assert len(items) == count
