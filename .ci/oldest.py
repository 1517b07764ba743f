"""Print pip constraints that hold each dependency to its lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [lines for name, lines in project["optional-dependencies"].items() if name not in ("docs", "dev")]
for line in sum(extras, project["dependencies"]):
    if bound := re.match(r"([\w.-]+)>=([\d.]+)", line):
        print(f"{bound[1]}=={bound[2]}")
# The oldest matplotlib calls names that later releases of pyparsing deprecate, and warnings fail the tests.
print("pyparsing<3.3")
