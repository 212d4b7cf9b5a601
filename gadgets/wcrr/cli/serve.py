"""Run the node, for a scanner, gadgetron_ismrmrd_client or a Gadgetron <connect>."""

import argparse

from wcrr.cli.options import add_chain_options, chosen_settings, port_number
from wcrr.errors import WcrrError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: this machine only)")
    parser.add_argument("--port", type=port_number, default=9002, help="0 takes a free one and logs it (default: 9002)")
    # Long, since a scan may wait for the volunteer or an injection, and an idle session holds up no other.
    parser.add_argument(
        "--timeout",
        type=float,
        default=3600,
        metavar="SECONDS",
        help="end a session whose peer sends or takes nothing for so long (default: 3600)",
    )
    add_chain_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from wcrr.chain.building import build_chain
    from wcrr.chain.configuration import DEFAULT_CONFIGURATION, named_configuration
    from wcrr.node.server import Server
    from wcrr.node.session import Overrides

    if not 0 < arguments.timeout <= 1e9:
        raise WcrrError(f"--timeout is {arguments.timeout:g}, but must be above 0 and at most 1e9 seconds.")
    overrides = Overrides(chosen_settings(arguments), arguments.device)
    # A bad setting shows now rather than with a volunteer in the scanner, and the first scan waits for no import.
    build_chain(named_configuration(DEFAULT_CONFIGURATION), overrides.settings, overrides.device)
    with Server(arguments.host, arguments.port, overrides, arguments.timeout) as server:
        server.serve_forever()
