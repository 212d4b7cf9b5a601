"""Weights for each filter and place, from a first image (an idea of Neumayer and Altekrüger).

A small network looks at how strongly each filter responds around a block of voxels, and in all the tissue. It lowers
the weight of the filters that see an edge or a texture there, and raises that of the others. It draws nothing into
the image.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import conv3d, linear

from wcrr.data.sampling import SHELLS
from wcrr.data.support import Support
from wcrr.priors.wcrr.regulariser import BLOCK, block_means, flatten_thin_axes

LEAST_WEIGHT, LARGEST_WEIGHT = 0.1, 6.0
"""No potential vanishes, and the regulariser stays weakly convex."""
QUIET = 0.02
"""Responses below this share of sigma all look alike to the network."""
TISSUE = 0.15
"""A block of this brightness or more counts in full as tissue, in an image whose signal level is 0.6."""
CONDITIONS = 3 + SHELLS
"""The inputs beside the responses: the brightness, sigma, whether the image is a slice, and each shell's coverage."""
REACH = 3
"""Voxels from the support, beyond which filters of three layers do not respond."""
SLAB = 20
"""The planes of blocks that the network takes at a time."""


@dataclass(frozen=True)
class Adaptation:
    """The network that weights the potentials: a mixture of channels, residual convolutions, and another mixture."""

    layers: Sequence[Tensor]
    """(width, 2 response + CONDITIONS), any number of (width, width, 3, 3, 3), and (response, width). There is a
    response for each rotation of each filter."""
    biases: Sequence[Tensor]
    """(output,) for each layer."""

    @staticmethod
    def shapes(responses: int, width: int, convolutions: int) -> list[tuple[int, ...]]:
        """Return the shapes of the layers of such a network."""
        return [(width, 2 * responses + CONDITIONS), *[(width, width, 3, 3, 3)] * convolutions, (responses, width)]

    def to(self, device: torch.device) -> "Adaptation":
        """Return the same network on `device`."""
        return Adaptation([layer.to(device) for layer in self.layers], [bias.to(device) for bias in self.biases])

    def block_weights(
        self, activity: Tensor, image: Tensor, support: Support, alpha: Tensor, sigma: float, coverage: Sequence[float]
    ) -> Tensor:
        """Return the weights that suit a packed `image`, in the memory of `activity`, (z, y, x, rotation, filter).

        activity: that of the image under a regulariser with this `alpha`, (filter,), and `sigma`.
        coverage: the share of the cells that hold a sample, in each shell of k-space.
        """
        brightness = block_means(support.unpack(image.abs())[None])[0][..., None]

        def features(box: Box) -> Tensor:
            responses = (activity[box] / (alpha * sigma)).add_(QUIET).log_().add_(2).flatten(3)
            return torch.cat([responses, (brightness[box] / sigma).log1p() - 3], -1)

        # A few voxels cannot tell faint texture from noise, but all the tissue together can.
        sample = (slice(None, None, 2),) * 3
        tissue = (brightness[sample] / TISSUE).clamp(max=1) ** 2
        usual = (features(sample)[..., :-1] * tissue).sum((0, 1, 2)) / tissue.sum().clamp_min(1e-20)
        of_scan = [math.log(sigma / 0.01), min(support.shape) == 1, *(math.log(0.1 + 4.5 * it) for it in coverage)]
        shared = torch.cat([usual.new_tensor(of_scan), usual])

        # A slab's margin lies in the slab before, which therefore waits to be written until that margin is read.
        waiting: list[tuple[Box, Tensor]] = []
        for part, around, within in _parts(support, margin=len(self.layers) - 2):
            found = self._network(features(around), shared, support.shape)[within]
            waiting.append((part, found.unflatten(3, activity.shape[3:])))
            if len(waiting) > 1:
                box, weights = waiting.pop(0)
                activity[box] = weights
        for box, weights in waiting:
            activity[box] = weights
        return activity

    def _network(self, local: Tensor, shared: Tensor, shape: Sequence[int]) -> Tensor:
        """From the features of each block and those of the whole image to weights, (z, y, x, response)."""
        of_local, of_shared = self.layers[0].split([local.shape[-1], len(shared)], 1)
        hidden = linear(local, of_local, self.biases[0] + of_shared @ shared)
        for layer, bias in zip(self.layers[1:-1], self.biases[1:-1], strict=True):
            change = conv3d(hidden.relu()[None].movedim(-1, 1), flatten_thin_axes(layer, shape), bias, padding=1)
            hidden = hidden + change[0].movedim(0, -1)
        # An output of 0 gives a weight of 1.
        neutral = math.log((1 - LEAST_WEIGHT) / (LARGEST_WEIGHT - 1))
        shares = linear(hidden.relu(), self.layers[-1], self.biases[-1] + neutral).sigmoid_()
        return ((LARGEST_WEIGHT - LEAST_WEIGHT) * shares).add_(LEAST_WEIGHT)


Box = tuple[slice, ...]


def _parts(support: Support, margin: int) -> Iterator[tuple[Box, Box, Box]]:
    """Cover the blocks within REACH voxels of the support by slabs, which bounds the memory and skips the air.

    Each comes with its box, the box with a `margin` of blocks, and the place of the first within the second.
    """
    depth = support.shape[0]
    for first, last in pairwise([*range(0, depth, SLAB * BLOCK), depth]):
        starts, ends, _ = support.rows[max(0, first - REACH) : last + REACH].transpose(2, 0, 1)
        if not len(rows := ends.any(0).nonzero()[0]):
            continue
        y, x = (rows[0] - REACH, rows[-1] + 1 + REACH), (starts[ends > 0].min() - REACH, ends.max() + REACH)
        part = tuple(slice(max(0, low // BLOCK), -(-high // BLOCK)) for low, high in ((first, last), y, x))
        around = tuple(slice(max(0, side.start - margin), side.stop + margin) for side in part)
        yield part, around, tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, around, strict=True))
