"""XML as scanners, editors and other tools really write it."""

import codecs
import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from wcrr.errors import WcrrError

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"""\A\s*<\?xml\s[^>]*encoding\s*=\s*["']([\w-]+)["']""")


def parse_xml(raw: bytes, what: str) -> Element:
    """The root of a document, with namespaces stripped. `what` names it in errors, as in "ISMRMRD header"."""
    text = xml_body(raw)
    if not text.strip():
        raise WcrrError(f"The {what} is empty, but XML was expected.")
    if "<!ENTITY" in text:
        raise WcrrError(f"The {what} declares XML entities, which are not read. Write their values in place.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise WcrrError(f"The {what} is not well-formed XML: {error}.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def xml_body(raw: bytes) -> str:
    """The text after the XML declaration, without a BOM or trailing NULs. Lines keep their numbers."""
    return _DECLARATION.sub("", _decode(raw).lstrip("\ufeff").rstrip("\0"))


def _decode(raw: bytes) -> str:
    """The bytes count for more than the declaration, which editors leave as it was when they change the encoding."""
    if raw.startswith(codecs.BOM_UTF16_LE) or raw[1:2] == b"\0":
        return raw[: len(raw) // 2 * 2].decode("utf-16-le", errors="replace")
    if raw.startswith(codecs.BOM_UTF16_BE) or raw[:1] == b"\0":
        return raw[: len(raw) // 2 * 2].decode("utf-16-be", errors="replace")
    declared = _DECLARED_ENCODING.match(raw)
    for encoding in ["utf-8", declared[1].decode() if declared else "cp1252"]:
        try:
            text = raw.decode(encoding)
        except (ValueError, LookupError):
            continue
        if "<" in text:
            return text
    return raw.decode("latin-1")
