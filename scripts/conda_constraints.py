"""Print pip's constraints for the conda environment that runs this script.

    python scripts/conda_constraints.py constraints.txt

They are those of the given file, except that each package of conda's is held at the version that conda
installed. So pip cannot replace one by a wheel that was built against other libraries.
"""

import json
import re
import sys
from importlib.metadata import Distribution
from pathlib import Path


def canonical(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def conda_versions(prefix: Path) -> dict[str, str]:
    """The Python packages among the files that conda has on record, by their names on PyPI."""
    folders = set()
    for record in prefix.glob("conda-meta/*.json"):
        for file in json.loads(record.read_text())["files"]:
            if match := re.match(r".*?site-packages/[^/]+\.(dist|egg)-info", file):
                folders.add(prefix / match[0])
    packages = [Distribution.at(folder) for folder in folders if folder.exists()]
    return {canonical(package.name): package.version for package in packages}


def constraints(pins: str, prefix: Path) -> list[str]:
    held = conda_versions(prefix)
    others = [line for line in pins.splitlines() if canonical(line.partition("==")[0]) not in held]
    return others + [f"{name}=={version}" for name, version in sorted(held.items())]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(*constraints(Path(sys.argv[1]).read_text(), Path(sys.prefix)), sep="\n")
