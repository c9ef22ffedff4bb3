"""Which build `make setup` takes, and what pip may do to conda's packages. The installers are mocks."""

import json
import runpy
import shutil
import subprocess

import pytest

from support import ROOT

# It passes every check, records pip's arguments, and copies itself into a new environment.
PYTHON = """#!/bin/sh
case "$*" in
"-m venv "*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
"-m pip install"*) echo "$*" >> pip.log ;;
esac
"""
CONDA = """#!/bin/sh
[ "$1" = env ] || exit 0
echo "$2" >> conda.log
mkdir -p "$5/bin" "$5/conda-meta" && cp "$(command -v python3.13)" "$5/bin/python"
"""
TOOLS = ["awk", "basename", "cat", "cksum", "cmp", "cp", "dirname", "getconf", "mkdir", "mktemp", "mv", "sh"]


class Checkout:
    def __init__(self, folder):
        self.folder = folder
        self.tools = folder / "tools"
        self.tools.mkdir()
        shutil.copytree(ROOT / "scripts", folder / "scripts")
        for name in ("Makefile", "pyproject.toml", "constraints.txt", "environment.yml"):
            shutil.copy(ROOT / name, folder)
        for name in [*TOOLS, "make"]:
            (self.tools / name).symlink_to(shutil.which(name))
        self.add("python3.13", PYTHON)
        self.add("gcc", "")
        self.add("uname", "#!/bin/sh\necho Linux x86_64")

    def add(self, name, script):
        (self.tools / name).write_text(script)
        (self.tools / name).chmod(0o755)

    def setup(self, *variables):
        """The build that make names, which must be the one that pip was last asked to complete."""
        command = ["make", "setup", *variables]
        said = subprocess.check_output(command, cwd=self.folder, env={"PATH": str(self.tools)}, text=True)
        build = "official" if "takes the official build of" in said else "wheel"
        assert ("community wheel" in said) == ("fenicsx" in self.log("pip")[-1]) == (build == "wheel")
        return build

    def log(self, tool):
        return (self.folder / f"{tool}.log").read_text().splitlines()


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_any_conda_gives_the_official_build_and_installs_only_what_changed(tmp_path, tool):
    checkout = Checkout(tmp_path)
    checkout.add(tool, CONDA)
    assert checkout.setup() == checkout.setup() == "official"
    assert len(checkout.log("pip")) == 1
    for name in ("constraints.txt", "environment.yml"):
        with (tmp_path / name).open("a") as file:
            file.write("# A change.\n")
        checkout.setup()
    assert checkout.log("conda") == ["update" if tool == "conda" else "create", "update"]
    assert len(checkout.log("pip")) == 3


@pytest.mark.parametrize("wish", ["PYTHON=", "PYTHON=python3.13", "DOLFINX_BUILD=wheel"])
def test_an_environment_changes_its_build_only_on_request_and_nothing_is_lost(tmp_path, wish):
    checkout = Checkout(tmp_path)
    assert checkout.setup() == "wheel"
    (tmp_path / ".venv/mine").touch()
    checkout.add("micromamba", CONDA)
    assert checkout.setup() == "wheel"
    assert checkout.setup("DOLFINX_BUILD=official") == "official"
    assert checkout.setup(wish) == checkout.setup() == "wheel"
    assert len(list(tmp_path.glob("build/*/.venv/mine"))) == 1


def test_condas_packages_are_held_at_condas_versions(tmp_path):
    packages = "lib/python3.13/site-packages"
    for name, version in [("numpy", "2.0.1"), ("Fenics_UFL", "7"), ("tqdm", "1")]:
        folder = tmp_path / packages / f"{name}-{version}.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    files = [f"{packages}/{name}.dist-info/METADATA" for name in ("numpy-2.0.1", "Fenics_UFL-7")]
    (tmp_path / "conda-meta").mkdir()
    (tmp_path / "conda-meta/some.json").write_text(json.dumps({"files": [*files, "bin/f2py"]}))
    constraints = runpy.run_path(ROOT / "scripts/conda_constraints.py")["constraints"]
    pins = "fenics-ufl==8\nnumpy==2.5\ntqdm==4\n"
    assert constraints(pins, tmp_path) == ["tqdm==4", "fenics-ufl==7", "numpy==2.0.1"]
