"""PSNR on the yardstick's block cases, beside the published weights. Unknown options go to `wcrr recon`."""

from statistics import fmean

import yardstick
from yardstick import FLAIR, Case

CASES = {
    "golf": (Case(), 36.00),
    "golf-external-acs": (Case(options=("--kind", "golf-external-acs")), 36.98),
    "caipi": (Case(options=("--kind", "caipi")), 35.83),
    "radial": (Case(options=("--kind", "radial")), 37.48),
    "spiral": (Case(options=("--kind", "spiral")), 37.62),
    "noisy": (Case(options=("--noise", "0.1")), 33.51),
    "flair": (Case(FLAIR), 29.19),
}
"""With the yardstick's figure for the published 16-filter weights at their hand-tuned strength, in dB."""


def main() -> None:
    parser = yardstick.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--longer", action="store_true", help="run each case again with five times its iterations")
    arguments, options = parser.parse_known_args()
    print("| case | published, dB | ours, dB | gain | SSIM | iterations |" + " five times as many |" * arguments.longer)
    gains = []
    for name in arguments.cases:
        case, published = CASES[name]
        scan = case.scan(arguments.folder)
        output, image = yardstick.recon(scan, *options)
        psnr, ssim = yardstick.score(output, scan)
        iterations = int(image.attributes.get("iterations", ["0"])[0])
        gains.append(psnr - published)
        row = f"| {name} | {published:.2f} | {psnr:.2f} | {gains[-1]:+.2f} | {ssim:.3f} | {iterations} |"
        if arguments.longer:
            output, _ = yardstick.recon(
                scan, *options, "--set=wcrr.tolerance=0", f"--set=wcrr.iterations={5 * iterations}"
            )
            row += f" {yardstick.score(output, scan)[0] - psnr:+.2f} |"
        print(row, flush=True)
    print(f"Mean gain: {fmean(gains):+.2f} dB")


if __name__ == "__main__":
    main()
