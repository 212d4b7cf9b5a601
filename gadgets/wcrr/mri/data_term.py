"""The least-squares data term of a multi-coil scan."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wcrr.mri.cpu.encoding import CpuEncoding
from wcrr.mri.encoding import Encoding


@dataclass(frozen=True)
class DataTerm:
    """Half the sum of weights |A x - samples|^2."""

    encoding: Encoding | CpuEncoding
    samples: Tensor
    """(coil, sample) complex64."""
    weights: Tensor
    """(sample,)."""

    def evaluate(self, image: Tensor) -> tuple[float, Tensor]:
        """The value and the gradient."""
        residual = self.encoding.forward(image).sub_(self.samples)
        value = residual.new_zeros((), dtype=torch.float64)
        # Coil by coil, the temporaries stay small. `sum` adds pairwise, which keeps the digits for a line search.
        for row in residual:
            weighted = row * self.weights
            value += torch.view_as_real(row).mul_(torch.view_as_real(weighted)).sum()
            row.copy_(weighted)
        return float(value) / 2, self.encoding.adjoint(residual)

    def normal(self, image: Tensor) -> Tensor:
        """The product with the Hessian."""
        return self.encoding.adjoint(self.encoding.forward(image).mul_(self.weights))
