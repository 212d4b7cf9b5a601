"""The meta XML that carries the attributes of an image."""

import re
from xml.etree.ElementTree import Element, SubElement, tostring

from wcrr.mrd.image import Attributes
from wcrr.mrd.xml_text import parse_xml, xml_body

_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def encode_meta(attributes: Attributes) -> bytes:
    """UTF-8, with no trailing NUL. Characters that XML cannot hold are replaced, since Gadgetron parses this."""
    root = Element("ismrmrdMeta")
    for name, values in attributes.items():
        meta = SubElement(root, "meta")
        SubElement(meta, "name").text = name
        for value in values or [""]:
            SubElement(meta, "value").text = value
    return ('<?xml version="1.0"?>' + _NOT_IN_XML.sub("\ufffd", tostring(root, encoding="unicode"))).encode()


def decode_meta(raw: bytes) -> Attributes:
    attributes: Attributes = {}
    if xml_body(raw).strip():
        for meta in parse_xml(raw, "meta XML of an image").iter("meta"):
            values = attributes.setdefault(meta.findtext("name", ""), [])
            values += [value.text or "" for value in meta.iter("value")]
    return attributes
