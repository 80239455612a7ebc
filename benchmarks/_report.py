"""Options and output that the benchmarks share."""

import argparse
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import scipy.linalg  # noqa: F401  (loads scipy's BLAS, so that it is listed)
from threadpoolctl import threadpool_info


def make_parser(description):
    return argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def positive(text):
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return value


def progress(text):
    """Write to standard error, so that standard output can go straight into the docs."""
    print(text, file=sys.stderr, flush=True)


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def processor():
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def print_setup(peers=None):
    """Print the hardware and the versions; ``peers`` maps a name to a version or None."""
    packages = ("astropy-dbfdia", "numpy", "scipy", "astropy")
    pools = {
        f"{pool['internal_api']} {pool['version']} ({pool['num_threads']} thread)"
        for pool in threadpool_info()
    }
    software = [f"{name} {version(name)}" for name in packages] + sorted(pools)
    print(f":Hardware: {processor()}, {cores()} cores, {platform.system()}")
    print(f":Software: Python {platform.python_version()}, {', '.join(software)}")
    if peers:
        listed = (f"{name} {found or 'missing'}" for name, found in peers.items())
        print(f":Peers: {', '.join(listed)}")
    print(flush=True)


def number(value, spec=".2f"):
    return "n/a" if np.isnan(value) else format(value, spec)


def print_table(header, rows):
    """Print a reStructuredText simple table."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["=" * width for width in widths]
    for row in (rule, cells[0], rule, *cells[1:], rule):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    print()


def print_target(what, value, *, at_least=None, at_most=None):
    """Print a figure beside its target; NaN stands for one that could not be measured."""
    if at_most is None:
        goal, met = f"at least {at_least:g}", value >= at_least
    else:
        goal, met = f"at most {at_most:g}", value <= at_most
    verdict = "not measured" if np.isnan(value) else "met" if met else "missed"
    print(f"- {what}: {number(value, '.3g')} (target: {goal}): **{verdict}**")


def geometric_mean(values):
    """Return NaN if any value is NaN: a mean without the failures would flatter."""
    return float(np.exp(np.mean(np.log(values))))
