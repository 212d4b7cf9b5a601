"""The state of a training run on disk: tensors in safetensors, the rest as JSON in its metadata."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from wcrr.errors import WcrrError
from wcrr.training.recipe import Phase, Recipe

FORMAT, VERSION = "wcrr-checkpoint", 1
LATER_KEYS = [
    *("kept_filters", "adaptation_width", "largest_beta", "largest_gamma", "left_out", "phantoms"),
    *("anisotropic_share", "smoothed_share", "spot_weight", "hidden_widths"),
]
"""Checkpoints of release 0.1.0 lack these keys of a recipe, so each is stored only where it is not at its default."""


@dataclass
class Position:
    """A position says how far a training run has come, and holds its validation curve so far."""

    phase: int = 0
    step: int = 0
    """Steps done in that phase."""
    seconds: float = 0.0
    curve: list[dict[str, float]] = field(default_factory=list)
    """One entry per validation: phase, step and psnr."""


def save_checkpoint(path: Path, recipe: Recipe, position: Position, tensors: dict[str, Tensor]) -> None:
    """Write the `tensors` and the position of a run to `path`. An interruption leaves the last checkpoint whole."""
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "position": json.dumps(asdict(position)),
        "recipe": json.dumps(_done_so_far(recipe, position)),
    }
    unfinished = path.with_suffix(".partial")
    unfinished.write_bytes(safetensors.torch.save({name: one.cpu() for name, one in tensors.items()}, metadata))
    unfinished.replace(path)


def load_checkpoint(path: Path, recipe: Recipe) -> tuple[Position, dict[str, Tensor]]:
    """Return the position and the tensors of a run. The recipe may have changed only in phases not yet begun."""
    remedy = "To start afresh, choose another output folder."
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        tensors = safetensors.torch.load(path.read_bytes())
    except safetensors.SafetensorError as error:
        raise WcrrError(f"The checkpoint {path} is damaged. {remedy}") from error
    if (metadata.get("format"), metadata.get("version")) != (FORMAT, str(VERSION)):
        raise WcrrError(f"{path} is no checkpoint of format version {VERSION}. {remedy}")
    position, before = Position(**json.loads(metadata["position"])), json.loads(metadata["recipe"])
    now = _done_so_far(recipe, position)
    if changed := [key for key in now | before if before.get(key) != now.get(key)]:
        raise WcrrError(f"The checkpoint {path} was made with other {' and '.join(changed)} in the recipe. {remedy}")
    return position, tensors


def _done_so_far(recipe: Recipe, position: Position) -> dict[str, Any]:
    """Folders are left out, so that a run can move to another machine."""
    keys = ["seed", "widths", "sigma_range", "knots", "typical_lambda", "voxel_mm"]
    if recipe.model != "wcrr":
        keys += ["model", "blocks", "stages"]
    settings = _without_defaults(
        {key: value for key, value in vars(recipe).items() if key in keys + LATER_KEYS}, Recipe
    )
    phases = [_without_defaults(asdict(phase), Phase) for phase in recipe.phases[: position.phase + 1]]
    return json.loads(json.dumps(settings | {"phases": phases}))


def _without_defaults(settings: dict[str, Any], kind: type) -> dict[str, Any]:
    return {key: it for key, it in settings.items() if key not in LATER_KEYS or it != getattr(kind, key)}
