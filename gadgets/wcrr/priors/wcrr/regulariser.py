"""The weakly convex ridge regulariser in plain torch, as in Wache et al., arXiv 2603.27158, section 3.

R(x) = mean over rotations of the sum over filters j and voxels of phi_j(alpha_j W_j x) / alpha_j^2,
with phi_j = Huber(beta_j) - gamma_j Huber(1). The paper has one beta for all filters, and gamma = 1.
Each term may have a weight of its own, which `adaptation` finds.
It runs on any device, has autograd, and is the reference for the CPU and CUDA kernels.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, conv3d, conv_transpose3d, pad

from wcrr.utils.hardware import batch_size

QUARTER_TURNS = ((0, (-2, -1)), (1, (-2, -1)), (1, (-3, -1)), (1, (-3, -2)))
"""The identity, and a quarter turn of the volume in each coordinate plane, as arguments of `rot90`."""

BLOCK = 2
"""The side of a block, in voxels. Blocks start at the volume's first corner, and the last ones may be cut short."""

THINNEST_SLAB = 8
"""Planes. A slab also filters a few planes of its neighbours, so thinner ones do not pay."""

Layers = Sequence[Tensor]
"""A cascade of zero-padded cross-correlations, each (output, input, 3, 3, 3). The first reads real and imaginary."""


@dataclass(frozen=True)
class RidgeRegulariser:
    """The regulariser at one noise level. Images are (z, y, x) complex."""

    layers: Layers
    alpha: Tensor
    """(filter,): beyond a response of 1 / alpha, the potential is a straight line."""
    beta: Tensor
    """(filter,): below a response of 1 / (alpha beta), the potential is a parabola."""
    gamma: Tensor
    """(filter,), from 0 to 1: at 0 the potential is convex, and at 1 a large response costs nothing more."""
    voxel_weights: Tensor | None = None
    """(z, y, x) float32, 0 or more: the factor on the potentials at each voxel. None is 1 for all."""
    block_weights: Tensor | None = None
    """(z, y, x, rotation, filter) float32, 0 or more: a further factor on each potential in each block of voxels."""
    rotations: Sequence[tuple[int, tuple[int, int]]] = QUARTER_TURNS

    def more_convex(self, factor: float) -> "RidgeRegulariser":
        """Return the regulariser that, at lambda / factor, is the same for small responses but convex for longer."""
        return replace(self, alpha=self.alpha / factor, beta=self.beta * factor)

    def turned_layers(self, shape: Sequence[int]) -> Iterator[Layers]:
        """Yield the cascade for each rotation. Turning the filters equals turning the volume, and copies no image."""
        for turns, plane in self.rotations:
            yield [flatten_thin_axes(layer.rot90(-turns, plane), shape) for layer in self.layers]

    def there_and_back(self, shape: Sequence[int]) -> list[Layers]:
        """Return for each rotation the layers and then their transposes, as the kernels take them.

        Alpha and the mean over the rotations are folded into the widest.
        """
        alpha, cascades = self.alpha[:, None, None, None, None], list[Layers]()
        for *narrow, widest in self.turned_layers(shape):
            back = [widest / (alpha * len(self.rotations)), *reversed(narrow)]
            cascades.append([*narrow, widest * alpha, *(layer.transpose(0, 1).flip(2, 3, 4) for layer in back)])
        return cascades

    def value(self, image: Tensor) -> Tensor:
        """Return the value at `image`, with autograd."""
        return torch.stack([it.potential(respond(it.layers, image)).sum() for it in self._turned(image.shape)]).mean()

    def evaluate(self, image: Tensor) -> tuple[float, Tensor]:
        """Return the value and the gradient, in slabs that fit the device's memory. It waits for the device once."""
        value, gradient = image.new_zeros((), dtype=torch.float64), torch.zeros_like(image)
        for turned, (around, before, after) in product(self._turned(image.shape), self._slabs(image)):
            slab = turned._in_planes(around.start + before, around.stop - after)
            response = respond(slab.layers, image[around])
            response = response[:, before : response.shape[1] - after]
            value += slab.potential(response.detach()).detach().sum(dtype=torch.float64)
            slopes = pad(slab.activation(response), (0, 0, 0, 0, before, after))
            gradient[around] += respond_transposed(slab.layers, slopes)
        return float(value) / len(self.rotations), gradient / len(self.rotations)

    def activity(self, image: Tensor) -> Tensor:
        """Return the mean of |alpha W x| in each block, (z, y, x, rotation, filter)."""
        cascades, slabs = list(self.turned_layers(image.shape)), []
        for around, before, after in self._slabs(image):
            own = slice(before, around.stop - around.start - after)
            slabs.append(torch.stack([block_means(respond(it, image[around])[:, own].abs()) for it in cascades]))
        return (torch.cat(slabs, 2).permute(2, 3, 4, 0, 1) * self.alpha).contiguous()

    def derivative(self, image: Tensor, direction: Tensor) -> Tensor:
        """Return the gradient at `image` times `direction`. Autograd takes this much faster than `evaluate`."""
        parts = []
        for turned in self._turned(image.shape):
            response, change = respond(turned.layers, torch.stack([image, direction]))
            parts.append((turned.activation(response) * change).sum())
        return torch.stack(parts).mean()

    def hessian(self, image: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the product with the Hessian at `image`."""
        parts = [(it.layers, it.curvature(respond(it.layers, image))) for it in self._turned(image.shape)]
        return lambda direction: torch.stack(
            [respond_transposed(layers, curvature * respond(layers, direction)) for layers, curvature in parts]
        ).mean(0)

    def potential(self, response: Tensor) -> Tensor:
        """Return psi of each filter's response, (filter, z, y, x)."""
        alpha, beta, gamma = self._per_filter()
        return self._weighted((_huber(alpha * response, beta) - gamma * _huber(alpha * response, 1.0)) / alpha**2)

    def activation(self, response: Tensor) -> Tensor:
        """Return psi', the potential's derivative, at each response."""
        alpha, beta, gamma = self._per_filter()
        scaled = alpha * response
        return self._weighted(((beta * alpha * response).clamp(-1, 1) - gamma * scaled.clamp(-1, 1)) / alpha)

    def curvature(self, response: Tensor) -> Tensor:
        """Return the potential's second derivative at each response."""
        alpha, beta, gamma = self._per_filter()
        size = (alpha * response).abs()
        return self._weighted(beta * (beta * size < 1) - gamma * (size < 1))

    def _turned(self, shape: Sequence[int]) -> Iterator["RidgeRegulariser"]:
        """Each rotation as a regulariser of its own, with its turned layers and its block weights."""
        for index, layers in enumerate(self.turned_layers(shape)):
            blocks = None if self.block_weights is None else self.block_weights[..., index : index + 1, :]
            yield replace(self, layers=layers, block_weights=blocks, rotations=QUARTER_TURNS[:1])

    def _weighted(self, values: Tensor) -> Tensor:
        if self.block_weights is not None:
            z, y, x = (torch.arange(size, device=values.device) // BLOCK for size in values.shape[1:])
            blocks = self.block_weights[..., 0, :].index_select(2, x).index_select(1, y).index_select(0, z)
            values = values * blocks.movedim(-1, 0)
        return values if self.voxel_weights is None else values * self.voxel_weights

    def _in_planes(self, first: int, last: int) -> "RidgeRegulariser":
        voxels, blocks = self.voxel_weights, self.block_weights
        return replace(
            self,
            voxel_weights=None if voxels is None else voxels[first:last],
            block_weights=None if blocks is None else blocks[first // BLOCK : -(-last // BLOCK)],
        )

    def _slabs(self, image: Tensor) -> Iterator[tuple[slice, int, int]]:
        """The planes that a slab's responses depend on, and how many of those lie before and after its own."""
        (depth, rows, columns), reach = image.shape, len(self.layers)
        # Two of the several float32 copies of the responses. A batch leaves room for the others.
        planes = max(THINNEST_SLAB, batch_size(2 * 4 * len(self.alpha) * rows * columns, image.device))
        planes -= planes % BLOCK
        for first in range(0, depth, planes):
            last = min(depth, first + planes)
            before, after = min(reach, first), min(reach, depth - last)
            yield slice(first - before, last + after), before, after

    def _per_filter(self) -> list[Tensor]:
        return [values[:, None, None, None] for values in (self.alpha, self.beta, self.gamma)]


def respond(layers: Layers, image: Tensor) -> Tensor:
    """Return the filter responses W x, (..., filter, z, y, x), of a complex image, (..., z, y, x)."""
    features = torch.view_as_real(image.resolve_conj().reshape(-1, *image.shape[-3:])).movedim(-1, 1)
    for layer in layers:
        features = conv3d(features, layer, padding=1)
    return features.reshape(*image.shape[:-3], *features.shape[1:])


def respond_transposed(layers: Layers, response: Tensor) -> Tensor:
    """Return the complex image that the transposed filters make of `response`, (filter, z, y, x)."""
    features = response[None]
    for layer in reversed(layers):
        features = conv_transpose3d(features, layer, padding=1)
    return torch.complex(features[0, 0], features[0, 1])


def block_means(volumes: Tensor) -> Tensor:
    """Return the mean in each block of `volumes`, (channel, z, y, x)."""
    return avg_pool3d(volumes[None], [min(BLOCK, size) for size in volumes.shape[1:]], ceil_mode=True)[0]


def _huber(t: Tensor, beta: Tensor | float) -> Tensor:
    return torch.where(beta * t.abs() <= 1, beta / 2 * t**2, t.abs() - 1 / (2 * beta))


def flatten_thin_axes(layer: Tensor, shape: Sequence[int]) -> Tensor:
    """Return 3x3x3 filters for an image that is taken as constant along each axis where `shape` has one voxel."""
    for axis, size in zip((-3, -2, -1), shape, strict=True):
        if size == 1:
            total = layer.sum(axis, keepdim=True)
            layer = torch.cat([torch.zeros_like(total), total, torch.zeros_like(total)], axis)
    return layer
