"""The device and the cores that the numerics run on."""

import torch

from wcrr.errors import WcrrError


def choose_device(name: str) -> torch.device:
    """`auto` is CUDA where there is one, else the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = name.partition(":")
    if name == "cpu":
        return torch.device(name)
    if kind != "cuda" or not (index.isdecimal() or name == kind):
        raise WcrrError(f"The device '{name}' is unknown. Use auto, cpu, cuda or cuda:N.")
    if int(index or 0) >= torch.cuda.device_count():
        raise WcrrError(
            f"The device '{name}' was asked for, but torch sees {torch.cuda.device_count()} CUDA devices. "
            "Set device=auto, or install a CUDA build of torch."
        )
    return torch.device(name)


def cpu_threads() -> int:
    """Every CPU library follows torch's setting, so OMP_NUM_THREADS limits them all."""
    return torch.get_num_threads()
