"""Print pip constraints that hold each run-time dependency at the lowest release series that it declares."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [
    lines for name, lines in project["optional-dependencies"].items() if name not in ("all", "test", "dev")
]
for line in [*project["dependencies"], *(line for lines in extras for line in lines)]:
    requirement = Requirement(line)
    [bound] = requirement.specifier
    print(f"{requirement.name}=={bound.version}.*")
