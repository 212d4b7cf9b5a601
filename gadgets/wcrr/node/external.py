"""The door for Gadgetron's <execute>, which runs: python -m gadgetron PORT wcrr handle"""

import logging
import os
from typing import TYPE_CHECKING

from wcrr.mrd.messages import ConfigText, HeaderText
from wcrr.node.link import Link
from wcrr.node.session import Overrides, Session

if TYPE_CHECKING:
    from gadgetron.external.connection import Connection


def handle(connection: "Connection") -> None:
    """Reconstruct the scan on a connection of the `gadgetron` package, which has read the configuration and header.

    The rest is read from the bare socket, because that package cannot report an error, and spins if the peer dies.
    """
    if "GADGETRON_EXTERNAL_LOG_LEVEL" not in os.environ:
        # The launcher's default is DEBUG, at which numba prints every step of its compiler.
        logging.getLogger().setLevel(logging.INFO)
    # Without its wrapper, the launcher only closes the socket on exit, and sends no second CLOSE.
    connection.socket = connection.socket.socket
    opening = ConfigText(connection.raw_bytes.config), HeaderText(connection.raw_bytes.header)
    Session(Link(connection.socket, timeout=None), Overrides()).run(opening)
