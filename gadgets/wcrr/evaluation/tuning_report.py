"""What a search for the strength leaves behind: YAML, a plot, and properties for the XML."""

from collections.abc import Sequence
from pathlib import Path

import yaml
from matplotlib.figure import Figure

from wcrr.evaluation.search import Trial

FORMAT, VERSION = "wcrr-tuning", 1


def write_tuning(path: Path, trials: Sequence[Trial], criterion: str, facts: dict[str, object]) -> str:
    """Write `path` and a PNG beside it, and return the properties. The first trial is where the search began."""
    best = max(trials, key=lambda trial: trial.score)
    chosen = _entry(best)
    properties = "".join(f'<property name="{name}" value="{chosen[name]}"/>\n' for name in ("lambda", "sigma"))
    content = {"format": FORMAT, "version": VERSION, **facts, "criterion": criterion}
    content |= {"best": chosen, "start": _entry(trials[0]), "properties": properties.splitlines()}
    content["trials"] = [_entry(trial) for trial in trials]
    path.write_text(yaml.safe_dump(content, sort_keys=False, allow_unicode=True), encoding="utf-8")
    _plot(trials, criterion).savefig(path.with_suffix(".png"))
    return properties


def _entry(trial: Trial) -> dict[str, float]:
    lambda_, sigma = (float(f"{value:.4g}") for value in (trial.strength.lambda_, trial.strength.sigma))
    return {"lambda": lambda_, "sigma": sigma, "score": round(trial.score, 4)}


def _plot(trials: Sequence[Trial], criterion: str) -> Figure:
    figure = Figure((6.5, 4), layout="constrained")
    axes = figure.subplots()
    for sigma in sorted({trial.strength.sigma for trial in trials}):
        curve = sorted((trial.strength.lambda_, trial.score) for trial in trials if trial.strength.sigma == sigma)
        axes.semilogx(*zip(*curve, strict=True), marker="o", label=f"sigma {sigma:.3g}")
    axes.plot(trials[0].strength.lambda_, trials[0].score, "k+", markersize=16, label="start")
    axes.set(xlabel="lambda", ylabel=f"{criterion} (dB)")
    figure.legend(loc="outside right upper")
    return figure
