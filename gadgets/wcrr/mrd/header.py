"""The few facts that the node needs from an ISMRMRD XML header."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Header:
    xml: bytes
    """The document as it arrived."""


def parse_header(xml: bytes) -> Header:
    return Header(xml)
