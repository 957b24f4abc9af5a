"""hpcrom report"""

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

    model, show, at = load(arguments.folder), arguments.show, arguments.at
    show = None if show is None else options.known_name("output", show, model.outputs)
    at = None if at is None else options.assignments(at, list(model.parameters))
    places, field, kind = (arguments.folder, arguments.output), arguments.field, arguments.format
    page = write_report(*places, show=show, at=at, field=field, image_format=kind.lower())
    print(page)
