"""Reconstruct an ISMRMRD file, with no server."""

import argparse
from pathlib import Path

from wcrr.cli.options import add_chain_options, add_config_option, add_file_options, chosen_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("filename", type=Path, metavar="IN.h5", help="the raw data")
    add_file_options(parser)
    add_config_option(parser)
    add_chain_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from wcrr.chain.building import build_chain
    from wcrr.chain.configuration import load_configuration
    from wcrr.chain.running import reconstruct_stream
    from wcrr.errors import WcrrError
    from wcrr.mrd.files import open_raw
    from wcrr.mrd.image_files import check_image_output, write_images
    from wcrr.progress import stage

    entries = load_configuration(arguments.config)
    with open_raw(arguments.filename, arguments.in_group) as raw:
        check_image_output(arguments.outfile, arguments.out_group)
        gadgets = build_chain(entries, chosen_settings(arguments), arguments.device)
        with stage("The whole reconstruction"):
            images = list(reconstruct_stream(gadgets, raw.header_xml, raw))
    if not images:
        raise WcrrError(f"'{arguments.filename}' is a noise or adjustment scan, which has no image. Choose another.")
    write_images(arguments.outfile, images, arguments.out_group)
