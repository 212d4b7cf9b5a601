"""The options that several commands share."""

import argparse
from pathlib import Path


def add_config_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("-c", "--config", default="wcrr.xml", help="a configuration's path or name (default: wcrr.xml)")


def add_chain_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="GADGET.PROPERTY=VALUE",
        help="override a property of the configuration; may be repeated",
    )
    parser.add_argument(
        "--weights", metavar="FILE", help="the regulariser's weights, short for --set wcrr.weights=FILE"
    )
    parser.add_argument("--device", help="where every gadget computes: auto, cpu, cuda or cuda:N")


def chosen_settings(arguments: argparse.Namespace) -> dict[str, str]:
    """What `--set` and `--weights` say, by GADGET.PROPERTY."""
    return dict(arguments.set) | ({} if arguments.weights is None else {"wcrr.weights": arguments.weights})


def add_file_options(parser: argparse.ArgumentParser) -> None:
    """With the letters and long names of gadgetron_ismrmrd_client."""
    parser.add_argument(
        "-o", "--outfile", type=Path, required=True, metavar="OUT.h5", help="the file of images; it is extended"
    )
    parser.add_argument(
        "-g", "--in-group", metavar="GROUP", help="the scan's group (default: dataset, or the only one)"
    )
    parser.add_argument("-G", "--out-group", metavar="GROUP", help="the images' group (default: the date and time)")


def port_number(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port, which is a number from 0 to 65535")
    return int(text)


def _assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not GADGET.PROPERTY=VALUE, as in wcrr.iterations=20")
    return key.strip(), value
