"""What 32 coils cost in time beside 12, and what their compression costs in PSNR.

Run it on an idle machine, or read the CPU's seconds. Unknown options go to `wcrr recon`.
"""

import os

import yardstick
from speed import timed_recon
from yardstick import T1, Case


def main() -> None:
    parser = yardstick.parser(__doc__)
    parser.add_argument("--size", default="block", choices=["full", "block"])
    parser.add_argument("--volume", default=T1, help="such as train/adi_T1")
    arguments, options = parser.parse_known_args()
    # Compiles the kernels, which a user waits for only once.
    yardstick.recon(Case(options=("--size", "tiny")).scan(arguments.folder), "--set=wcrr.iterations=1")

    print("| coils | compress.coils | s | CPU s | GB | dB |")
    for coils, kept in [("12", "auto"), ("32", "auto"), ("32", "32")]:
        scan = Case(arguments.volume, ("--size", arguments.size, "--coils", coils)).scan(arguments.folder)
        output, before = scan.with_suffix(".out.h5"), sum(os.times()[2:4])
        seconds, gigabytes, _ = timed_recon(scan, output, [f"--set=compress.coils={kept}", *options])
        row = f"| {coils} | {kept} | {seconds:.1f} | {sum(os.times()[2:4]) - before:.1f} | {gigabytes:.2f} |"
        print(f"{row} {yardstick.score(output, scan)[0]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
