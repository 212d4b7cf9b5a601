"""Reconstruct an ISMRMRD file, with no server."""

import argparse
import logging
from pathlib import Path

from wcrr.cli.options import add_chain_options, add_config_option, add_file_options, chosen_settings

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("filename", type=Path, metavar="IN.h5", help="the raw data, or a spooled scan")
    add_file_options(parser)
    add_config_option(config := parser.add_mutually_exclusive_group())
    config.add_argument("--as-sent", action="store_true", help="use the configuration that a spooled scan came with")
    parser.add_argument("--header", type=Path, metavar="FILE.xml", help="an ISMRMRD header in place of the scan's own")
    add_chain_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from wcrr.chain.building import build_chain
    from wcrr.chain.configuration import load_configuration
    from wcrr.chain.running import reconstruct_stream
    from wcrr.errors import WcrrError
    from wcrr.mrd.files import open_raw
    from wcrr.mrd.image_files import check_image_output, write_images
    from wcrr.mrd.stream_files import StreamFile
    from wcrr.node.requests import spooled_chain
    from wcrr.progress import stage

    with open_raw(arguments.filename, arguments.in_group) as raw:
        entries = spooled_chain(raw) if arguments.as_sent else load_configuration(arguments.config)
        if isinstance(raw, StreamFile) and raw.config and not arguments.as_sent:
            log.info("The configuration is %s. --as-sent takes the one that the scan came with.", arguments.config)
        header_xml = arguments.header.read_bytes() if arguments.header else raw.header_xml
        check_image_output(arguments.outfile, arguments.out_group)
        gadgets = build_chain(entries, chosen_settings(arguments), arguments.device)
        with stage("The whole reconstruction"):
            images = list(reconstruct_stream(gadgets, header_xml, raw))
    if not images:
        raise WcrrError(f"'{arguments.filename}' is a noise or adjustment scan, which has no image. Choose another.")
    write_images(arguments.outfile, images, arguments.out_group)
