"""Print each requirement of pyproject.toml at its lower bound, as constraints for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["formats"]]:
    print(requirement.replace(">=", "=="))
