"""The YAML recipe of a training run."""

import codecs
import difflib
import math
from dataclasses import MISSING, dataclass, fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints

import yaml

from wcrr.errors import WcrrError
from wcrr.resources import shipped_folder
from wcrr.utils.spelling import unknown_name

TASKS = {"drunet": "denoising", "ncpdnet": "reconstruction"}
"""The one task that each network can learn."""


@dataclass(frozen=True, kw_only=True)
class Phase:
    """A phase is one part of a training run, with one task, loss and learning rate."""

    task: Literal["score-matching", "denoising", "reconstruction"]
    steps: int
    batch: int = 2
    patch: int = 32
    """Voxels a side."""
    learning_rate: float = 0.02
    loss: Literal["psnr", "mse", "l1-ssim"] = "psnr"
    iterations: int = 30
    """At most, for the inner problem and again for MINRES."""
    hessian_penalty: float = 0.0
    spot_weight: float = 0.0
    """In a reconstruction: the decibels that losing all the contrast of small, faint spots would count for."""

    def __post_init__(self) -> None:
        if min(self.steps, self.batch, self.iterations, self.learning_rate) <= 0 or self.patch < 12:
            raise WcrrError(
                "A phase needs steps, batch, iterations and learning_rate above 0, and a patch of 12 or more."
            )


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A recipe says which model to train, on which volumes and in which phases. Its fields are the YAML keys."""

    data: Path
    """A folder of volumes."""
    phases: tuple[Phase, ...]
    model: Literal["wcrr", "drunet", "ncpdnet"] = "wcrr"
    validation_data: Path | None = None
    """Without it, the validation patches come from `data`, with a seed of their own."""
    left_out: tuple[str, ...] = ()
    """Files of `data` that serve for validation only."""
    phantoms: int = 0
    """Synthetic heads without noise, which join the volumes."""
    start: Path | None = None
    """Weights to fine-tune. They bring their own widths and noise levels."""
    seed: int = 0
    widths: tuple[int, ...] = (4, 8, 16)
    kept_filters: tuple[int, ...] = ()
    """Of WCRR: the filters of `start` that stay, counted from 0. By default all do."""
    hidden_widths: tuple[int, ...] = ()
    """Of WCRR: the channels before the last layer, in a cascade that is fitted to the filters of `start`."""
    adaptation_width: int = 0
    """Of WCRR: the channels of the network that weights its potentials. With 0 there is none."""
    largest_beta: float | None = None
    """Of WCRR, at a typical noise. Its excess over 1 grows in proportion to the noise."""
    largest_gamma: float = 1.0
    """Of WCRR. Low limits make its cost function smoother and more nearly convex, and so quicker to minimise."""
    blocks: int = 1
    """Of a network: the residual blocks at each scale."""
    stages: int = 6
    """Of an NC-PDNet: its unrolled iterations."""
    sigma_range: tuple[float, float] = (0.0015, 0.15)
    knots: int = 12
    typical_lambda: float = 0.45
    """Lambda in a typical reconstruction, which bounds how far the cost function is from convex."""
    voxel_mm: tuple[float, float] = (0.9, 1.6)
    anisotropic_share: float = 0.0
    """Of the patches, whose voxel is then longer along one axis."""
    smoothed_share: float = 0.0
    """Of the patches, which then lose their fine detail and most of their noise."""
    validate_every: int = 100
    validation_patches: int = 12
    credits: tuple[str, ...] = ()
    """Whose data these are, for the card."""

    def __post_init__(self) -> None:
        if not self.widths or any(width <= 0 or width % 2 for width in self.widths):
            raise WcrrError(f"The widths are {list(self.widths)}, but each layer needs an even number of channels.")
        if any(width <= 0 or width % 2 for width in self.hidden_widths):
            raise WcrrError(f"hidden_widths is {list(self.hidden_widths)}, but each must be an even number above 0.")
        if not 0 < self.sigma_range[0] < self.sigma_range[1] or not 0 < self.voxel_mm[0] <= self.voxel_mm[1]:
            raise WcrrError("sigma_range and voxel_mm must each be [lowest, highest], above 0.")
        if min(self.blocks, self.stages) < 1:
            raise WcrrError("blocks and stages must each be 1 or more.")
        if self.model in TASKS and any(phase.task != TASKS[self.model] for phase in self.phases):
            raise WcrrError(f"The model {self.model} needs the task {TASKS[self.model]} in every phase.")
        if (self.largest_beta is not None and self.largest_beta < 1) or not 0 < self.largest_gamma <= 1:
            raise WcrrError("largest_beta must be 1 or more, and largest_gamma above 0 and at most 1.")
        if max(self.anisotropic_share, self.smoothed_share) > 1:
            raise WcrrError("anisotropic_share and smoothed_share must each lie between 0 and 1.")
        if not self.typical_lambda > 0:
            raise WcrrError("typical_lambda must be above 0.")
        if not self.phases or self.knots < 2 or min(self.validate_every, self.validation_patches) < 1:
            raise WcrrError("A recipe needs a phase, 2 knots, and validate_every and validation_patches of 1 or more.")


def find_recipe(name: Path) -> Path:
    """Return the file `name` if there is one, or else the shipped recipe that it names, such as `fine-tune`."""
    if name.is_file() or name.parent not in (Path(), Path("recipes")):
        return name
    shipped = {path.stem: path for path in sorted(shipped_folder("recipes").glob("*.yaml"))}
    if found := shipped.get(name.name.lower().removesuffix(".yaml")):
        return found
    raise unknown_name("There is no file or shipped recipe", str(name), shipped)


def load_recipe(path: Path) -> Recipe:
    """Return the checked recipe in a YAML file. Paths in it are relative to its folder."""
    try:
        content = yaml.load(_text(path.read_bytes()), _Loader)
    except OSError as error:
        raise WcrrError(f"Cannot read the recipe {path}: {error.strerror}.") from error
    except yaml.YAMLError as error:
        raise WcrrError(f"The recipe {path} is not valid YAML: {error}") from error
    return _convert(content, Recipe, "recipe", path.parent)


def _text(raw: bytes) -> str:
    """Text that was copied from a web page has no-break spaces, which YAML takes for letters."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    return text.replace("\N{NO-BREAK SPACE}", " ")


class _Loader(yaml.SafeLoader):
    """Takes keys in any letter case, and refuses a key that comes twice, of which PyYAML keeps the last."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                key.value = key.value.lower()
                if key.value in seen:
                    raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats the key '{key.value}'. Keep one.")
                seen.add(key.value)
        return node


def _convert(value: Any, kind: Any, label: str, folder: Path) -> Any:
    options = get_args(kind)
    if isinstance(kind, UnionType):
        return None if value is None else _convert(value, options[0], label, folder)
    if isinstance(kind, type) and is_dataclass(kind):
        return _convert_mapping(value, kind, label, folder)
    if get_origin(kind) is tuple:
        any_length = options[-1] is ...
        if not isinstance(value, list) or not (any_length or len(value) == len(options)):
            raise WcrrError(f"{label} is {value!r}, but must be a list{'' if any_length else f' of {len(options)}'}.")
        return tuple(_convert(entry, options[0], f"{label}[{n}]", folder) for n, entry in enumerate(value))
    if get_origin(kind) is Literal:
        if str(value).lower() not in options:
            raise WcrrError(f"{label} is {value!r}, but must be one of {', '.join(options)}.")
        return value.lower()
    if kind in (str, Path):
        if not isinstance(value, str):
            raise WcrrError(f"{label} is {value!r}, but must be text. Put it in quotes.")
        return folder / Path(value).expanduser() if kind is Path else value
    return _convert_number(value, kind, label)


def _convert_number(value: Any, kind: type, label: str) -> Any:
    try:
        # YAML 1.1 reads 1e-2 as text.
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf or kind(number) != number:
        raise WcrrError(f"{label} is {value!r}, but must be {'an integer' if kind is int else 'a number'}, 0 or more.")
    return kind(number)


def _convert_mapping(value: Any, kind: Any, label: str, folder: Path) -> Any:
    kinds = get_type_hints(kind)
    if not isinstance(value, dict):
        raise WcrrError(f"{label} must be a mapping with keys among {', '.join(kinds)}.")
    for key in value.keys() - kinds.keys():
        nearest = difflib.get_close_matches(str(key), kinds, n=1, cutoff=0)[0]
        raise WcrrError(f"{label} has no key '{key}'. Did you mean '{nearest}'?")
    for field in fields(kind):
        if field.default is MISSING and field.name not in value:
            raise WcrrError(f"{label} lacks the key '{field.name}'.")
    return kind(**{key: _convert(entry, kinds[key], f"{label}.{key}", folder) for key, entry in value.items()})
