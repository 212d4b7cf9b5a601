"""The convergence curves of a comparison."""

import io
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from wcrr.evaluation.outcome import Step


def plot_curves(curves: Mapping[str, Sequence[Step]]) -> bytes:
    """A PNG: each named method's change against its iterations and, with a truth, its PSNR against time."""
    scored = any(step.psnr is not None for steps in curves.values() for step in steps)
    figure = Figure((2 + 5 * (1 + scored), 3.6), layout="constrained")
    by_count, *by_time = figure.subplots(1, 1 + scored, squeeze=False)[0]
    by_count.set(xlabel="iteration", ylabel="relative change of the image", yscale="log")
    lines = []
    for steps in curves.values():
        lines += by_count.plot(range(1, len(steps) + 1), [max(step.change, 1e-9) for step in steps], marker=".")
        for axes in by_time:
            axes.plot([step.seconds for step in steps], [step.psnr for step in steps], marker=".")
    for axes in by_time:
        best = max(step.psnr or 0 for steps in curves.values() for step in steps)
        axes.set(xlabel="seconds in the method", ylabel="masked PSNR, dB")
        # A poor first iterate must not flatten the differences between the ends.
        ends = min(steps[-1].psnr or 0 for steps in curves.values())
        axes.set_ylim(bottom=max(axes.get_ylim()[0], min(best - 4, ends - 1)))
    for text in figure.legend(lines, list(curves), loc="outside right upper").get_texts():
        text.set_parse_math(False)
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return file.getvalue()
