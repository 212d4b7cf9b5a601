"""Running items through a chain of gadgets."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from wcrr.chain.gadget import Gadget
from wcrr.errors import WcrrError
from wcrr.mrd.header import Header, parse_header
from wcrr.mrd.image import Image
from wcrr.mrd.readouts import Flag, Readout

_TURN = threading.RLock()
"""Sessions compute one step at a time: a step already uses every core, and two at once would double the memory."""
_END = object()
_ADJUSTMENT = Flag.NOISE | Flag.SURFACE_COIL_CORRECTION


def run_chain(gadgets: Sequence[Gadget], items: Iterable[object], header: Header | None = None) -> Iterator[object]:
    """What leaves the last gadget. Nothing is computed until it is asked for, so a preview leaves before the rest.

    Without a header no gadget is started, which suits items that are already a Scan.
    """
    stream = iter(items)
    for gadget in gadgets:
        if header is not None:
            with _blaming(gadget):
                gadget.start(header)
        stream = _through(gadget, stream)
    return stream


def reconstruct_stream(gadgets: Sequence[Gadget], header_xml: bytes, items: Iterable[object]) -> Iterator[Image]:
    """The images of one measurement, as every door makes them. Only an adjustment scan may end without any."""
    readouts = adjustments = images = 0

    def counted() -> Iterator[object]:
        nonlocal readouts, adjustments
        for item in items:
            if isinstance(item, Readout):
                readouts += 1
                adjustments += item.has(_ADJUSTMENT)
            yield item

    for result in run_chain(gadgets, counted(), parse_header(header_xml)):
        if isinstance(result, Image):
            images += 1
            yield result
    if not images and not readouts:
        raise WcrrError("The scan has no readouts, so there is no image. Check that the raw data were sent or saved.")
    if not images and adjustments < readouts:
        raise WcrrError(
            f"The chain made no image of {readouts} readouts. "
            "It needs the gadgets buffer and maps, then grappa or wcrr, then images, in this order."
        )


def _through(gadget: Gadget, items: Iterator[object]) -> Iterator[object]:
    for item in items:
        yield from _in_turn(gadget, item)
    yield from _in_turn(gadget, _END)


def _in_turn(gadget: Gadget, item: object) -> Iterator[object]:
    """The turn is given up between results, so that a slow peer never holds up another session."""
    with _blaming(gadget):
        with _TURN:
            results = iter(gadget.finish() if item is _END else gadget.process(item))
        while True:
            with _TURN:
                result = next(results, _END)
            if result is _END:
                return
            yield result


@contextmanager
def _blaming(gadget: Gadget) -> Iterator[None]:
    try:
        yield
    except WcrrError:
        raise
    except Exception as error:
        raise WcrrError(f"The gadget {type(gadget).__name__} failed with {type(error).__name__}: {error}") from error
