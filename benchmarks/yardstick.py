"""The benchmarks' way to the yardstick: its cases, its scorer and its clock, each run as its own script."""

import argparse
import contextlib
import io
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from wcrr.cli.main import main as wcrr
from wcrr.mrd.image import Image
from wcrr.mrd.image_files import read_images

SHARED = Path(__file__).resolve().parents[2] / "shared"
T1, FLAIR = "test/forrest_T1", "test/ms19_FLAIR"


@dataclass(frozen=True)
class Case:
    volume: str = T1
    options: tuple[str, ...] = ()

    def scan(self, folder: Path) -> Path:
        """The scan in `folder`, made on first use. Its truth lies beside it."""
        path = folder / ("_".join([Path(self.volume).name, *self.options]).replace("--", "") + ".h5")
        if not path.with_suffix(".truth.npy").exists():
            folder.mkdir(parents=True, exist_ok=True)
            run("make_case.py", SHARED / f"data/volumes/{self.volume}.nii.gz", path, *self.options)
        return path


def parser(description: str | None) -> argparse.ArgumentParser:
    if not (SHARED / "yardstick").is_dir():
        sys.exit("The benchmarks need the yardstick and its volumes in ../shared.")
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()) / "wcrr-cases", help="keeps cases")
    return result


def run(script: str, *arguments: object) -> str:
    command = [sys.executable, "-B", SHARED / "yardstick" / script, *arguments]
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True).stdout


def score(images: Path, scan: Path) -> tuple[float, float]:
    """PSNR and SSIM."""
    psnr, _, _, ssim = run("score.py", images, scan.with_suffix(".truth.npy")).split()
    return float(psnr), float(ssim)


def recon(scan: Path, *options: str) -> tuple[Path, Image]:
    """`wcrr recon` into a fresh file beside the scan: that file, and its final image."""
    output = scan.with_suffix(".out.h5")
    output.unlink(missing_ok=True)
    with contextlib.redirect_stderr(io.StringIO()) as log:
        failed = wcrr(["recon", str(scan), "-o", str(output), *options])
    if failed:
        sys.exit(log.getvalue())
    return output, min(read_images(output), key=lambda image: image.head["image_series_index"])
