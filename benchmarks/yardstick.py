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
    block: tuple[int, ...] = ()
    """(x, y, z): a smaller block than the yardstick's own, still at 1 mm."""

    def scan(self, folder: Path) -> Path:
        """The scan in `folder`, made on first use. Its truth lies beside it."""
        path = folder / (
            "_".join([Path(self.volume).name, *self.options, *map(str, self.block)]).replace("--", "") + ".h5"
        )
        if not path.with_suffix(".truth.npy").exists():
            folder.mkdir(parents=True, exist_ok=True)
            resize = f"make_case.SIZES['block'] = {self.block}" if self.block else "pass"
            volume = SHARED / f"data/volumes/{self.volume}.nii.gz"
            run("-c", f"import make_case; {resize}; make_case.main()", volume, path, *self.options)
        return path


def parser(description: str | None) -> argparse.ArgumentParser:
    if not (SHARED / "yardstick").is_dir():
        sys.exit("The benchmarks need the yardstick and its volumes in ../shared.")
    result = argparse.ArgumentParser(description=description, allow_abbrev=False)
    result.add_argument(
        "--folder",
        type=lambda text: Path(text).resolve(),
        default=f"{tempfile.gettempdir()}/wcrr-cases",
        help="keeps the cases",
    )
    return result


def run(*arguments: object) -> str:
    """What Python prints in the yardstick's folder."""
    command = [sys.executable, "-B", *map(str, arguments)]
    return subprocess.run(command, cwd=SHARED / "yardstick", check=True, stdout=subprocess.PIPE, text=True).stdout


def score(images: Path, scan: Path) -> tuple[float, float]:
    """PSNR and SSIM."""
    psnr, _, _, ssim = run("score.py", images, scan.with_suffix(".truth.npy")).split()
    return float(psnr), float(ssim)


def quietly(*arguments: object) -> None:
    """A `wcrr` command, whose log is shown only if it fails."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as log:
        failed = wcrr([*map(str, arguments)])
    if failed:
        sys.exit(log.getvalue())


def recon(scan: Path, *options: str) -> tuple[Path, Image]:
    """`wcrr recon` into a fresh file beside the scan: that file, and its final image."""
    output = scan.with_suffix(".out.h5")
    output.unlink(missing_ok=True)
    quietly("recon", scan, "-o", output, *options)
    return output, min(read_images(output), key=lambda image: image.head["image_series_index"])
