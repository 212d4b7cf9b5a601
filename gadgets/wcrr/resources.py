"""Where the shipped configurations, weights and recipes are."""

from pathlib import Path
from typing import Literal


def shipped_folder(name: Literal["config", "weights", "recipes"]) -> Path:
    """Inside the package when it is installed, and at the top of the checkout when it is run from there."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parents[1] / name
