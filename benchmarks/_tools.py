"""Run us and the peers on FITS files, each in a subprocess."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from . import THREADS_VARIABLE
from ._report import positive, progress
from ._worker import best_time

ROOT = Path(__file__).resolve().parents[1]
US = "dbfdia"
PEERS = ("hotpants", "sfft", "ois")

# What HOTPANTS writes in the pixels that it masks.
HOTPANTS_FILL = np.float32(1e-30)


@dataclass(frozen=True)
class Run:
    """A tool's outcome; ``problem`` says why, if there are no figures."""

    seconds: float = np.nan
    peak_bytes: float = np.nan
    output: Path | None = None
    problem: str = ""

    def difference(self):
        """Return target minus model, and the pixels that the tool masked."""
        with fits.open(self.output) as hdus:
            data = np.array(hdus[0].data)
            masked = ~np.isfinite(data) | (data == HOTPANTS_FILL)
            if "MASK" in hdus:
                masked |= hdus["MASK"].data != 0
        return data.astype(float), masked


def add_run_options(parser):
    parser.add_argument(
        "--repeats", type=positive, default=3, help="take the best of this many (default 3)"
    )
    parser.add_argument(
        "--timeout",
        type=positive,
        default=900,
        help="seconds allowed to each subprocess (default 900)",
    )


def add_peer_options(parser, default):
    add_run_options(parser)
    parser.add_argument(
        "--peers", nargs="*", choices=PEERS, default=default, help="default: %(default)s"
    )
    parser.add_argument(
        "--peer-python",
        default=os.environ.get("DBFDIA_PEER_PYTHON", sys.executable),
        help="the Python that has sfft and ois (default: $DBFDIA_PEER_PYTHON, or this one)",
    )
    parser.add_argument(
        "--hotpants-options",
        type=str.split,
        default=(),
        help="to try other settings, as in --hotpants-options='-r 6 -rss 10'",
    )


def peer_versions(args):
    """Map each requested peer to its version, or to None if it is missing."""
    versions = dict.fromkeys(args.peers)
    for name in versions:
        if name == "hotpants" and shutil.which(name):
            usage = subprocess.run([name], capture_output=True, text=True)
            found = re.search(r"Version (\S+)", usage.stdout + usage.stderr)
            versions[name] = found[1] if found else "(unknown version)"
            versions[name] = " ".join([versions[name], *args.hotpants_options])
        elif name != "hotpants" and shutil.which(args.peer_python):
            code = f"from importlib.metadata import version; print(version({name!r}))"
            reply = subprocess.run([args.peer_python, "-c", code], capture_output=True)
            versions[name] = reply.stdout.decode().strip() or None
    return versions


def hotpants_command(target, reference, output, saturation=None, options=()):
    command = ["hotpants", "-inim", target, "-tmplim", reference, "-outim", output]
    for side, path in (("i", target), ("t", reference)):
        data, header = fits.getdata(path, header=True)
        command += [f"-{side}g", header["GAIN"], f"-{side}r", header["RDNOISE"]]
        command += [f"-{side}u", saturation or 2 * data.max()]
    command += ["-c", "t", "-n", "i", "-ko", 2, "-bgo", 1, "-v", 0, *options]
    return [str(word) for word in command]


def run(name, files, folder, args, *, threads=1, warm=True, repeats=None, **settings):
    """Subtract ``files`` (target, reference) with one tool, writing into ``folder``."""
    output = folder / f"{name}.fits"
    output.unlink(missing_ok=True)
    paths = [str(path) for path in (*files, output)]
    repeats = repeats or args.repeats

    def call(command):
        return subprocess.run(
            command,
            cwd=ROOT,
            env=os.environ | {THREADS_VARIABLE: str(threads)},
            timeout=args.timeout,
            check=True,
            capture_output=True,
            text=True,
            errors="replace",
        ).stdout

    try:
        if name == "hotpants":
            command = hotpants_command(*paths, options=args.hotpants_options, **settings)
            figures = {"seconds": best_time(lambda: call(command), repeats)}
        else:
            python = sys.executable if name == US else shutil.which(args.peer_python)
            job = {"name": name, "paths": paths, "settings": settings}
            job = json.dumps(job | {"repeats": repeats, "warm": warm})
            reply = call([Path(python).absolute(), "-m", "benchmarks._worker", job])
            figures = json.loads(reply.splitlines()[-1])
    except subprocess.TimeoutExpired:
        return Run(problem=f"timed out ({args.timeout} s)")
    except subprocess.CalledProcessError as error:
        last_line = error.stderr.strip().rpartition("\n")[2]
        progress(f"{name} exited with status {error.returncode}: {last_line}")
        return Run(problem="failed")
    return Run(**figures, output=output) if output.exists() else Run(problem="failed")
