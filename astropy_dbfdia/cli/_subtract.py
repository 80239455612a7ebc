"""Subtract a reference frame from a target, and write the difference as FITS."""

import argparse
from typing import Any

from .. import DifferenceImage, subtract
from ._messages import reported_warnings
from ._options import add_subtraction_options, option_files, subtraction_options
from ._outputs import (
    PICTURE_SUFFIXES,
    add_overwrite,
    check_outputs,
    check_suffix,
    write_difference,
)

NAME = "subtract"
SUMMARY = "subtract a reference frame from a target"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.usage = "%(prog)s TARGET REFERENCE -o OUT.fits [options]"
    parser.add_argument(
        "target", metavar="TARGET", help="a FITS file, or 'file.fits[SCI]' for one extension"
    )
    parser.add_argument("reference", metavar="REFERENCE", help="the frame to subtract from it")
    output = parser.add_argument_group("output")
    output.add_argument(
        "-o", "--output", required=True, metavar="OUT.fits", help="the difference image"
    )
    output.add_argument("--plot", metavar="FILE", help="also draw it, as .png, .pdf or .svg")
    add_overwrite(output)
    output.add_argument("-q", "--quiet", action="store_true", help="print no summary")
    add_subtraction_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Check the outputs, subtract, write and summarise."""
    options = subtraction_options(arguments)
    frames = arguments.target, arguments.reference
    outputs = [arguments.output]
    if arguments.plot is not None:
        check_suffix(arguments.plot, "picture", PICTURE_SUFFIXES)
        outputs.append(arguments.plot)
    check_outputs(
        outputs, inputs=[*frames, *option_files(arguments)], overwrite=arguments.overwrite
    )
    # With no summary to carry them, the findings must remain warnings.
    difference = (subtract if arguments.quiet else subtract_for_summary)(*frames, **options)
    write_difference(
        difference, arguments.output, picture=arguments.plot, overwrite=arguments.overwrite
    )
    if not arguments.quiet:
        print(difference)


def subtract_for_summary(target: Any, reference: Any, **options: Any) -> DifferenceImage:
    """Subtract, and drop the warnings that the result's summary repeats."""
    with reported_warnings() as caught:
        difference = subtract(target, reference, **options)
        findings = {str(finding) for finding in difference.quality.findings}
        caught[:] = [warning for warning in caught if str(warning.message) not in findings]
    return difference
