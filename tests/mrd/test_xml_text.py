import pytest

from wcrr import WcrrError
from wcrr.mrd.xml_text import parse_xml

BODY = '<a xmlns="urn:x">\r\n<!-- note --><b>Müller</b></a>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize("declared", [None, "UTF-8", "UTF-16", "ISO-8859-1", "punycode"])
@pytest.mark.parametrize("end", [b"", b"\0"])
def test_the_encoding_does_not_matter(encoding, declared, end):
    declaration = f'<?xml version="1.0" encoding="{declared}"?>' if declared else ""
    assert parse_xml((declaration + BODY).encode(encoding) + end, "header").findtext("b") == "Müller"


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        (b"\0", "empty"),
        (b'<?xml version="1.0"?>\n<a>\n</b>', "not well-formed.*line 3"),
        (b'<!DOCTYPE a [<!ENTITY x "y">]><a>&x;</a>', "entities"),
        (b'<!DOCTYPE a SYSTEM "a.dtd"><a>&x;</a>', "entities"),
        (b'<!DOCTYPE a [<!ATTLIST a b CDATA "c">]><a/>', "declarations"),
        (b"<a>" * 33, "33 levels"),
        (b"<a>" + b"<b/>" * 100_000, "limit is 100,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_document(raw, reason):
    with pytest.raises(WcrrError, match=f"The header .*{reason}"):
        parse_xml(raw, "header")
