"""`hpcrom report`: a run's figures, and one HTML page that holds them."""

import argparse
from pathlib import Path

from hpcrom.cli import options
from hpcrom.rom.model import load

EXAMPLE = "hpcrom report out --show uy"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a run folder, or a model.h5")
    parser.add_argument(
        "-o", "--output", metavar="DIR", type=Path, help="where to write (default: the run folder)"
    )
    text = "the output in the diagram (default: the one that best tells the branches apart)"
    parser.add_argument("--show", metavar="OUTPUT", help=text)
    parser.add_argument(
        "--at", metavar="B=2,C=3", help="hold the parameters after the first at these values"
    )
    parser.add_argument("--field", metavar="NAME", help="the field that colours the states")
    parser.add_argument(
        "--format", default="png", metavar="KIND", help="of the image files: png, svg or pdf"
    )


def execute(arguments: argparse.Namespace) -> None:
    from hpcrom.report.page import write_report

    model = load(arguments.folder)
    show = None
    if arguments.show is not None:
        show = options.known_name("output", arguments.show, model.outputs)
    at = None
    if arguments.at is not None:
        at = options.assignments(arguments.at, list(model.parameters))
    page = write_report(
        arguments.folder,
        arguments.output,
        show=show,
        at=at,
        field=arguments.field,
        image_format=arguments.format.lower(),
    )
    print(page)
