import pytest

from probes import Gate, document, gadget, install
from wcrr.node.server import running_server


@pytest.fixture
def site(tmp_path, monkeypatch):
    """An operator's folder whose configurations run the probes."""
    install(tmp_path / "packages", monkeypatch)
    folder = tmp_path / "site"
    folder.mkdir()
    chains = {"echo": ["Echo"], "broken": ["Echo", "Broken"], "gate": ["Gate", "Echo"], "idle": ["Dials"]}
    for name, classnames in chains.items():
        (folder / f"{name}.xml").write_text(document(*map(gadget, classnames)))
    monkeypatch.setenv("WCRR_SITE", str(folder))
    Gate.opened.clear()
    return folder


@pytest.fixture
def port(site):
    with running_server() as port:
        yield port
