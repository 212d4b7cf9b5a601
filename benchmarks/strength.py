"""What the automatic strength loses against the best of `wcrr tune`, by noise and coils. Other options go to it."""

import itertools
from pathlib import Path

import yaml

import yardstick
from wcrr.mrd.files import open_raw, write_raw
from wcrr.mrd.readouts import Flag
from yardstick import Case


def without_noise_scan(scan: Path) -> Path:
    """The very same samples, so that one search serves both."""
    path = scan.with_suffix(".bare.h5")
    with open_raw(scan) as raw:
        write_raw(path, raw.header_xml, (readout for readout in raw.readouts() if not readout.has(Flag.NOISE)))
    return path


def main() -> None:
    parser = yardstick.parser(__doc__)
    parser.add_argument("--volume", default=yardstick.T1)
    parser.add_argument("--noise", nargs="+", default=["0.01", "0.03", "0.1"])
    parser.add_argument("--coils", nargs="+", default=["4", "12", "32"])
    parser.add_argument(
        "--block", nargs=3, type=int, default=[], metavar=("X", "Y", "Z"), help="a smaller one is faster"
    )
    arguments, options = parser.parse_known_args()
    print("| noise | coils | best, dB | lambda, sigma over auto | auto loses | without a noise scan |")
    for noise, coils in itertools.product(arguments.noise, arguments.coils):
        scan = Case(arguments.volume, ("--noise", noise, "--coils", coils), tuple(arguments.block)).scan(
            arguments.folder
        )
        report = scan.with_suffix(".yaml")
        yardstick.quietly("tune", scan, "-o", report, *options)
        best, auto = map(yaml.safe_load(report.read_text()).get, ("best", "start"))
        bare, _ = yardstick.score(yardstick.recon(without_noise_scan(scan), *options)[0], scan)
        ratios = ", ".join(f"{best[name] / auto[name]:.2f}" for name in best if name != "score")
        losses = f"{best['score'] - auto['score']:.2f} | {best['score'] - bare:.2f}"
        print(f"| {noise} | {coils} | {best['score']:.2f} | {ratios} | {losses} |", flush=True)


if __name__ == "__main__":
    main()
