"""The path for CUDA, on a real device where there is one, and always on a pretended one."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from numerics import relative_error
from simulated import as_scan, simulated
from wcrr import WcrrError
from wcrr.chain.compress import Compress
from wcrr.chain.grappa import Grappa
from wcrr.chain.maps import Maps
from wcrr.chain.running import run_chain
from wcrr.chain.wcrr import Wcrr
from wcrr.hardware import choose_device

CUDA = torch.device("cuda", 0)


def on_cuda(value):
    if isinstance(value, torch.device):
        return value.type == "cuda"
    return getattr(value, "pretends", False)


class PretendedCuda(TorchFunctionMode):
    """Computes on the CPU, but tracks which tensors would be on CUDA and refuses what torch would refuse."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__" and function.__self__.__name__ in ("device", "is_cuda") and on_cuda(args[0]):
            return CUDA if function.__self__.__name__ == "device" else True
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = any(map(on_cuda, tensors))
        if name == "to" and isinstance(args[1], torch.device | torch.Tensor):
            there, args = on_cuda(args[1]), (args[0].clone(), *(arg for arg in args[1:] if torch.is_tensor(arg)))
        elif name == "cpu":
            there, args = False, (args[0].clone(),)
        elif "device" in kwargs:
            there = on_cuda(kwargs.pop("device"))
        elif name == "numpy":
            assert kwargs.get("force") or not there, "a CUDA tensor has no numpy view"
        elif there:
            # An index, and the source of a copy, may lie on the CPU.
            checked = tensors[:1] if name in ("__getitem__", "copy_") else tensors
            assert all(on_cuda(tensor) or tensor.ndim == 0 for tensor in checked), f"{name} mixes devices"
        result = function(*args, **kwargs)
        for leaf in result if isinstance(result, tuple | list) else [result]:
            if there and isinstance(leaf, torch.Tensor):
                leaf.pretends = True
        return result


def images(scan, device):
    gadgets = [
        Compress(device=device, coils=4),
        Maps(device=device, kernel=3, acs=16, crop=0.1),
        Grappa(device=device),
        Wcrr(device=device, iterations=3),
    ]
    return [volume.image for volume in run_chain(gadgets, [scan])]


@pytest.fixture(params=["golf", "caipi"])
def scan(request):
    scan = as_scan(simulated(request.param, coils=5, acceleration=4), with_maps=False)
    return type(scan)(scan.kspace, scan.shape)


def test_no_stage_mixes_devices(scan, monkeypatch):
    expected = images(scan, "cpu")
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    with PretendedCuda():
        with pytest.raises(AssertionError, match="mixes devices"):
            torch.ones(2, device=CUDA) + torch.ones(2)
        found = images(scan, "auto")
    assert all(map(on_cuda, found))
    assert max(map(relative_error, found, expected)) < 0.01


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_the_image_of_the_cpu(scan):
    assert max(map(relative_error, (image.cpu() for image in images(scan, "cuda")), images(scan, "cpu"))) < 0.01


@pytest.mark.parametrize(("name", "message"), [("gpu", "unknown"), ("cuda:99", "torch sees")])
def test_a_device_that_is_not_there_is_refused(name, message):
    with pytest.raises(WcrrError, match=message):
        choose_device(name)
