"""The regulariser on its fastest path."""

from wcrr.priors.cpu_ridges import CpuRidges
from wcrr.priors.ridges import Ridges


def fastest(ridges: Ridges, shape: tuple[int, ...]) -> Ridges | CpuRidges:
    """What evaluates `ridges` soonest on the device that it lies on."""
    return CpuRidges(ridges, shape) if ridges.alpha.device.type == "cpu" else ridges
