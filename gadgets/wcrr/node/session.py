"""One connection from start to end, whichever door it came through."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field

from wcrr.chain.building import build_chain
from wcrr.chain.entries import Entry
from wcrr.chain.gadget import Gadget
from wcrr.chain.running import reconstruct_stream
from wcrr.errors import WcrrError
from wcrr.mrd.bucket import Bucket
from wcrr.mrd.image import Image
from wcrr.mrd.messages import Close, ConfigText, HeaderText, Message, Query, Text
from wcrr.mrd.readouts import Readout
from wcrr.mrd.waveform import Waveform
from wcrr.node.link import Link
from wcrr.node.peers import Peer, identify_peer
from wcrr.node.queries import NO_STORED_NOISE, answer, asks_for_noise
from wcrr.node.requests import json_parameters, requested_chain

log = logging.getLogger(__name__)

_HEADER_WAIT = 1.0
"""Seconds to wait for the header, which tells who the peer is, before the configuration is judged alone."""
_GADGETRON_SILENCE = 5.0
"""Seconds without data after which Gadgetron is told of a failure, although it has not sent CLOSE."""


@dataclass(frozen=True)
class Overrides:
    """The operator's choices. They win over the configuration, in every chain that has the gadget."""

    settings: Mapping[str, str] = field(default_factory=dict)
    device: str | None = None

    def build(self, entries: list[Entry]) -> list[Gadget]:
        names = {entry.name for entry in entries}
        settings = {key: text for key, text in self.settings.items() if key.rpartition(".")[0] in names}
        return build_chain(entries, settings, self.device)


class Session:
    def __init__(self, link: Link, overrides: Overrides) -> None:
        self._link = link
        self._overrides = overrides
        self._peer = Peer.CLIENT

    def run(self, opening: tuple[ConfigText, HeaderText] | None = None) -> None:
        """Serve the peer and close the link. Failures go to the peer and the log, and are not raised.

        `opening` holds the first two messages if Gadgetron's launcher has read them already.
        """
        with closing(self._link):
            try:
                if opening is None:
                    self._open()
                else:
                    self._peer = Peer.GADGETRON
                    self._reconstruct(self._overrides.build(requested_chain(opening[0], {})), opening[1])
                self._link.send(Close())
            except Exception as error:
                self._fail(error)

    def _open(self) -> None:
        config = self._receive()
        if isinstance(config, Close):
            return
        self._peer = identify_peer(config, self._link.peek(_HEADER_WAIT))
        if self._peer is Peer.FIRE:
            header = self._link.receive()
            entries = requested_chain(config, json_parameters(self._link.peek()))
            self._reconstruct(self._overrides.build(entries), header)
        elif asks_for_noise(entries := requested_chain(config, {})):
            self._link.send(NO_STORED_NOISE)
            self._link.discard_input(self._link.timeout)
        else:
            self._reconstruct(self._overrides.build(entries), self._receive())

    def _reconstruct(self, gadgets: list[Gadget], header: Message) -> None:
        if isinstance(header, Close):
            return
        if not isinstance(header, HeaderText):
            raise WcrrError(f"A {type(header).__name__} message follows the configuration, but the header must.")
        log.info("A scan starts, through %s", ", ".join(type(gadget).__name__ for gadget in gadgets))
        sent = 0
        for image in reconstruct_stream(gadgets, header.xml, self._data()):
            self._link.send(image)
            sent += 1
        log.info("The scan is done. Images sent: %d", sent)

    def _data(self) -> Iterator[object]:
        while not isinstance(message := self._receive(), Close):
            if isinstance(message, Readout | Waveform | Image):
                yield message
            elif isinstance(message, Bucket):
                yield from message.items
            elif isinstance(message, Text):
                log.info("The peer says %.200r", message.text)
            else:
                raise WcrrError(f"A {type(message).__name__} message came among the data. Send one scan a connection.")

    def _receive(self) -> Message:
        while isinstance(message := self._link.receive(), Query):
            self._link.send(answer(message))
        return message

    def _fail(self, error: Exception) -> None:
        if self._link.is_empty:
            log.debug("A connection ended without a message")
            return
        reason = str(error) if isinstance(error, WcrrError) else f"{type(error).__name__}: {error}"
        log.error("%s", reason, exc_info=log.isEnabledFor(logging.DEBUG))
        # The real client aborts, and spoils its output file, if either server stops reading while it sends.
        if self._peer is Peer.GADGETRON:
            self._link.discard_input(_GADGETRON_SILENCE)
        with suppress(WcrrError):
            self._link.send(self._peer.failure(reason))
            self._link.send(Close())
            self._link.finish_sending()
            self._link.discard_input(self._link.timeout)
