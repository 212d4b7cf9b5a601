"""The regulariser through the numba kernel, on all cores of a CPU."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from wcrr.hardware import even_shares, in_parallel
from wcrr.priors import sweep as kernel
from wcrr.priors.ridges import QUARTER_TURNS, Layers, Ridges

THINNEST_SLAB = 6
"""Planes. A slab recomputes a few planes of its neighbours, so thinner ones do not pay."""


class CpuRidges:
    """`Ridges.evaluate` and `Ridges.hessian` for complex64 images of one shape, without autograd."""

    def __init__(self, ridges: Ridges, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._alpha = ridges.alpha.numpy(force=True)
        self._potential = ridges.beta.numpy(force=True), ridges.gamma.numpy(force=True)
        stages = [_stages(layers, ridges.alpha) for layers in ridges.turned_layers(shape)]
        self._widths = np.array([2] + [len(stage) for stage in stages[0]])
        self._weights = torch.stack([torch.cat([_pack(stage) for stage in one]) for one in stages]).numpy(force=True)

    def evaluate(self, image: Tensor) -> tuple[float, Tensor]:
        return self._sweep(image, kernel.GRADIENT, np.empty((0, 0, 0, 0), np.float32))

    def hessian(self, image: Tensor) -> Callable[[Tensor], Tensor]:
        depth, rows, columns = self._shape
        size = (len(QUARTER_TURNS), depth, len(self._alpha), kernel.plane_length(rows, columns))
        curvature = np.empty(size, np.float32)
        self._sweep(image, kernel.GRADIENT_AND_CURVATURE, curvature)
        return lambda direction: self._sweep(direction, kernel.HESSIAN, curvature)[1]

    def _sweep(self, image: Tensor, mode: int, curvature: kernel.Floats) -> tuple[float, Tensor]:
        if image.shape != self._shape or image.dtype != torch.complex64:
            raise ValueError(f"expected complex64 of shape {self._shape}, found {image.dtype} of {tuple(image.shape)}")
        source = torch.view_as_real(image.resolve_conj().contiguous()).numpy()
        result = np.zeros(source.shape, np.float32)
        arguments = source, self._weights, self._widths, *self._potential, mode, curvature, result
        totals = sum(in_parallel(kernel.sweep, even_shares(len(image), THINNEST_SLAB), *arguments))
        value = float((totals / self._alpha**2).sum()) / len(QUARTER_TURNS)
        return value, torch.view_as_complex(torch.from_numpy(result))


def _stages(layers: Layers, alpha: Tensor) -> list[Tensor]:
    """The layers and then their transposes, with alpha and the mean over rotations folded into the widest."""
    alpha = alpha[:, None, None, None, None]
    forward = [*layers[:-1], layers[-1] * alpha]
    backward = [*layers[:-1], layers[-1] / (alpha * len(QUARTER_TURNS))]
    return forward + [layer.transpose(0, 1).flip(2, 3, 4) for layer in reversed(backward)]


def _pack(stage: Tensor) -> Tensor:
    """(output, input, 3, 3, 3) in the order that the kernel reads."""
    group = 2 if len(stage) % kernel.GROUP else kernel.GROUP
    return stage.reshape(len(stage) // group, group, -1).transpose(1, 2).flatten()
