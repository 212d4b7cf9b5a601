"""Replay an ISMRMRD file into a node or a Gadgetron, and save the images."""

import argparse
import logging
from pathlib import Path

from wcrr.cli.options import add_file_options, port_number

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-f", "--filename", type=Path, required=True, metavar="IN.h5", help="the raw data")
    add_file_options(parser)
    config = parser.add_mutually_exclusive_group()
    config.add_argument(
        "-c", "--config", default="wcrr.xml", metavar="NAME", help="a configuration on the server (default: wcrr.xml)"
    )
    config.add_argument("-C", "--config-local", type=Path, metavar="FILE", help="a configuration to send along")
    parser.add_argument("-a", "--address", default="localhost", metavar="HOST", help="the server (default: localhost)")
    parser.add_argument("-p", "--port", type=port_number, default=9002, help="its port (default: 9002)")


def run(arguments: argparse.Namespace) -> None:
    from wcrr.mrd.image_files import check_image_output, write_images
    from wcrr.node.client import replay

    config = arguments.config if arguments.config_local is None else arguments.config_local.read_bytes()
    check_image_output(arguments.outfile, arguments.out_group)
    images = []
    try:
        for image in replay(arguments.filename, arguments.port, config, arguments.address, arguments.in_group):
            images.append(image)
    finally:
        if images:
            write_images(arguments.outfile, images, arguments.out_group)
    if not images:
        log.warning("The server sent no images, as is right for a noise measurement. Nothing was written.")
