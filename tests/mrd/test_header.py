import pytest

from scanner import encoding, header
from wcrr.errors import WcrrError
from wcrr.mrd.header import Limit, Space, parse_header

MATRIX_ONLY = "<encoding><encodedSpace><matrixSize><y>6</y><x> 8 </x></matrixSize></encodedSpace></encoding>"
DOCUMENT = (
    '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><version>99</version>'
    f"{encoding(trajectory='Cartesian', step_1=(12, 6))}<unheardOf><x>1</x></unheardOf>"
    "<subjectInformation><patientName>Zoë Müller</patientName></subjectInformation></ismrmrdHeader>"
)


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("tail", ["", "\0"])
def test_odd_documents_give_the_same_facts(codec, tail):
    [found] = parse_header((DOCUMENT + tail).encode(codec)).encodings
    assert found.encoded == found.recon == Space((11, 13, 15), (88, 156, 150))
    assert (found.trajectory, found.limits) == ("cartesian", {"kspace_encoding_step_1": Limit(13, 6)})


def test_a_matrix_is_all_that_is_needed(caplog):
    found = header(MATRIX_ONLY)
    assert found.encoding(0).encoded == found.encoding(0).recon == Space((1, 6, 8), (1, 6, 8))
    assert (found.coils, found.noise_bandwidth, found.noise_dependency) == (1, 1, None)
    assert "no field of view" in caplog.text


def test_a_field_of_view_in_metres(caplog):
    assert header(encoding(fov=(0.25, 0.125, 1))).encoding(0).recon.fov == (1, 125, 250)
    assert "metres" in caplog.text


def test_user_parameters_are_numbers_only_when_asked():
    found = header(TurboFactor="2", gpu="true")
    assert (found.number("TurboFactor", 1), found.number("absent", 7), found.parameters["gpu"]) == (2, 7, "true")
    with pytest.raises(WcrrError, match="user parameter gpu is 'true', but a number"):
        found.number("gpu", 0)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("<version>1</version>", "has no <encoding>"),
        ("<encoding/>", "no encoding/encodedSpace/matrixSize"),
        (encoding((0, 4, 4)), "x and y above 0"),
        (encoding(("many", 4, 4)), "matrixSize/x is 'many'"),
        (encoding(fov=("nan", 4, 4)), "fieldOfView_mm/x is 'nan'"),
        (encoding((70000, 4, 4)), "ends at 65535"),
        (encoding(fov=(1e308, 4, 4)), "which no scanner images"),
        (encoding(step_1=(1e30, 0)), "beyond what a counter can hold"),
        ("<encoding>", "not well-formed"),
    ],
)
def test_a_header_without_what_we_need(body, message):
    with pytest.raises(WcrrError, match=message):
        header(body)


def test_the_examples_of_the_standard(shared):
    plain, extended = (
        parse_header((shared / f"data/mrd/ismrmrd_example{suffix}.xml").read_bytes()) for suffix in ("", "_extended")
    )
    assert plain.encoding(0).trajectory == "cartesian"
    assert (extended.coils, extended.noise_bandwidth, extended.noise_dependency) == (32, 0.79, "HHJJHJL000977889")
