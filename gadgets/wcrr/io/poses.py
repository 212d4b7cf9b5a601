"""The table of a volunteer's poses, with the six columns of SPM's realignment parameters."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wcrr.errors import WcrrError
from wcrr.mrd.image import Image
from wcrr.utils.atomic import check_writable, write_text

log = logging.getLogger(__name__)

_LPS_TO_RAS = np.array([-1, -1, 1])


def check_poses_output(path: Path) -> None:
    """Raise now what `write_poses` would raise after the work is done, and refuse the name of a scan or an image."""
    if path.suffix.lower() != ".txt":
        raise WcrrError(f"The poses are written as text, but '{path}' is not named as such. End it in .txt.")
    check_writable(path)


def write_poses(path: Path, images: Iterable[Image]) -> None:
    """Write a row for each shot: the shift in mm and the rotation vector in radians, along right, front and top.

    The first volume that has poses goes to `path`, and the later ones to NAME_2.txt and so on.
    """
    # All slices and series of a volume hold the same array.
    found = ((it.findings.poses, it.head) for it in images if it.findings)
    volumes = {id(poses): (poses, head) for poses, head in found if poses is not None}
    if not volumes:
        log.warning("'%s' is not written: the motion gadget did not run, or its poses cannot be trusted here.", path)
    for number, (poses, head) in enumerate(volumes.values(), 1):
        target = path if number == 1 else path.with_stem(f"{path.stem}_{number}")
        rows = _in_patient_axes(poses, head).round(6) + 0.0
        write_text(target, "".join(" ".join(f"{value:10.6f}" for value in row) + "\n" for row in rows))
        log.info("Wrote %s", target)


def _in_patient_axes(poses: NDArray, head: np.void) -> NDArray:
    axes = np.stack([head[name] for name in ("read_dir", "phase_dir", "slice_dir")]) * _LPS_TO_RAS
    # In a left-handed image, each turn has the opposite sense.
    return np.hstack([poses[:, :3] @ axes, np.radians(poses[:, 3:]) @ axes * np.sign(np.linalg.det(axes))])
