"""PSNR against time on the case `golf`: ours, the paper's settings, and BART. It draws docs/rivals.png.

Each point is a run of its own from the raw data, with no cached plan. Run it on an idle machine.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

import yardstick
from bart import Bart
from speed import timed_recon
from yardstick import Case

BAR = 10
WAVELET = ("-s", 0.3, "-R", "W:7:0:0.003")
"""Tuned on a training volume. The step is 0.9 over the largest eigenvalue, which spares BART the 30 passes of -e."""
ECALIB = ("-k", "4")
"""As good as the default of 6, in a sixth of the time."""


class Point(NamedTuple):
    iterations: str
    seconds: float
    psnr: float


def ours(scan: Path, config: str, counts: list[int]) -> Iterator[Point]:
    """The last run stops by the configuration's own rule."""
    for count in [*counts, None]:
        options = ["-c", config, *([f"--set=wcrr.iterations={count}"] if count else [])]
        seconds, _, _ = timed_recon(scan, output := scan.with_suffix(".out.h5"), options)
        yield Point(str(count or "to its end"), seconds, yardstick.score(output, scan)[0])


def theirs(scan: Path, counts: list[int]) -> Iterator[Point]:
    """The maps are made once, and their time is added to each run."""
    with tempfile.TemporaryDirectory() as folder:
        bart = Bart(scan, Path(folder))
        calibration = bart.calibrate(*ECALIB)
        for count in counts:
            seconds, image = bart.reconstruct(*WAVELET, "-i", count)
            yield Point(str(count), calibration + seconds, yardstick.score(image, scan)[0])


def draw(curves: dict[str, list[Point]], goal: float, path: Path) -> None:
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        _, seconds, psnr = zip(*points, strict=True)
        axes.plot(seconds, psnr, "o-", label=name)
    axes.axhline(goal, color="grey", linestyle=":", label="BART's best")
    axes.set(xscale="log", xlabel="seconds from raw data to image", ylabel="PSNR, dB")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(which="both", alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = yardstick.parser(__doc__)
    parser.add_argument("--scan", type=Path, help="a case of the kind golf that is made already")
    parser.add_argument("--plot", type=Path, default=Path(__file__).resolve().parents[1] / "docs/rivals.png")
    for name, counts in [("ours", [1, 2, 4, 8]), ("paper", [3, 10]), ("bart", [8, 16, 32])]:
        parser.add_argument(f"--{name}", type=int, nargs="*", default=counts, help=f"iterations (default: {counts})")
    arguments = parser.parse_args()
    scan = arguments.scan.resolve() if arguments.scan else Case().scan(arguments.folder)
    os.environ["WCRR_CACHE_MB"] = "0"
    yardstick.recon(Case(options=("--size", "tiny")).scan(arguments.folder), "--set=wcrr.iterations=1")

    runs = {
        "BART": theirs(scan, arguments.bart),
        "wcrr.xml": ours(scan, "wcrr.xml", arguments.ours),
        "wcrr_paper.xml": ours(scan, "wcrr_paper.xml", arguments.paper),
    }
    print("| method | iterations | s | dB |\n|---|---|---|---|")
    curves: dict[str, list[Point]] = {name: [] for name in runs}
    for name, points in runs.items():
        for point in points:
            curves[name].append(point)
            print(f"| {name} | {point.iterations} | {point.seconds:.1f} | {point.psnr:.2f} |", flush=True)

    goal = max(point.psnr for point in curves["BART"])
    draw(curves, goal, arguments.plot)
    # BART's last hundredths of a dB come slowly, and are not held against it.
    late = min(point.seconds for point in curves["BART"] if point.psnr >= goal - 0.05)
    print(f"\nBART's best is {goal:.2f} dB. It is within 0.05 dB of that after {late:.1f} s.")
    if reached := [point.seconds for point in curves["wcrr.xml"] if point.psnr >= goal]:
        print(f"We reach it after {min(reached):.1f} s, {late / min(reached):.1f} times sooner (bar: {BAR}).")
    else:
        print("We do not reach it.")


if __name__ == "__main__":
    main()
