"""Answers to what clients ask of a Gadgetron server."""

from wcrr import __version__
from wcrr.chain.entries import Entry
from wcrr.limits import machine_bytes
from wcrr.mrd.messages import Dependency, Query, Response

_PROTOCOL_VERSION = "4.7.2"
"""The Gadgetron whose protocol the node speaks."""
_BUILD = f"gadgetron-wcrr {__version__}"

NO_STORED_NOISE = Dependency({"status": ["failed"]})
"""The node keeps nothing between sessions, so it answers as a Gadgetron does that lacks the noise scan."""


def asks_for_noise(entries: list[Entry]) -> bool:
    """Whether this is the extra connection that the client opens when the header names a noise dependency."""
    return any(entry.classname == "NoiseSummaryGadget" for entry in entries)


def answer(query: Query) -> Response:
    needs_torch = query.text == "gadgetron::info" or "::cuda" in query.text
    answers = _answers_with_torch() if needs_torch else _answers()
    return Response(query.correlation, answers.get(query.text, "Unknown query"))


def _answers() -> dict[str, str]:
    return {
        "ismrmrd::version": "0.0.0-alpha",
        "gadgetron::version": _PROTOCOL_VERSION,
        "gadgetron::build": _BUILD,
        "gadgetron::info::memory": str(machine_bytes()),
        "gadgetron::info::python": "1",
        "gadgetron::info::matlab": "0",
    }


def _answers_with_torch() -> dict[str, str]:
    import torch  # Only here, since it costs the listener seconds and hundreds of megabytes.

    gpus = [torch.cuda.get_device_properties(index) for index in range(torch.cuda.device_count())]
    return {
        "gadgetron::info": (
            f"{_BUILD}\n  -- Protocol of Gadgetron : {_PROTOCOL_VERSION}\n"
            f"  -- System memory         : {machine_bytes() // 2**20} MB\n  -- CUDA devices          : {len(gpus)}\n"
        ),
        "gadgetron::info::cuda": str(int(bool(gpus))),
        "gadgetron::cuda::devices": str(len(gpus)),
        "gadgetron::cuda::driver": "N/A",
        "gadgetron::cuda::runtime": str(torch.version.cuda) if gpus else "N/A",
        "gadgetron::cuda::memory": ";".join(str(gpu.total_memory) for gpu in gpus),
        "gadgetron::cuda::capabilities": ";".join(f"{gpu.major}.{gpu.minor}" for gpu in gpus),
    }
