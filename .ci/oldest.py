"""Write pip constraints that hold each dependency at its lower bound in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
pins = []
for requirement in project["dependencies"] + extras["dask"] + extras["test"]:
    if requirement.startswith(project["name"]):
        continue
    bound = re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if bound is None:
        sys.exit(f"{requirement} has no plain lower bound; write it as name>=version")
    pins.append(f"{bound[1]}=={bound[2]}\n")
Path(sys.argv[1]).write_text("".join(pins), encoding="utf-8")
