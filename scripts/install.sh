#!/bin/sh
# sh scripts/install.sh [FOLDER]
# Installs fracfem and DOLFINx into FOLDER, by default .venv, unless that is up to date. It says which build of
# DOLFINx it took. DOLFINX_BUILD=official or wheel asks for one. PYTHON asks for the wheel, on that interpreter.
set -eu
venv=${1:-.venv}

fail() {
    echo "fracfem: $*" >&2
    exit 1
}

# conda and micromamba may be mere functions of the user's shell, which leave their paths in these variables.
find_conda() {
    for candidate in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        if "$candidate" --version >/dev/null 2>&1; then
            echo "$candidate"
            return
        fi
    done
}

# A pyenv shim can be on PATH and still fail to run, so each candidate is tried.
is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    for candidate in python3.13 python3.12 "$pyenv_root"/versions/3.13*/bin/python \
        "$pyenv_root"/versions/3.12*/bin/python python3 python python3.14 "$pyenv_root"/versions/*/bin/python \
        "$(uv python find '>=3.12' 2>/dev/null || true)"; do
        if is_recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
}

# The build that the folder is for, or nothing if it has no working Python.
existing_build() {
    if is_recent "$venv/bin/python"; then
        if [ -d "$venv/conda-meta" ]; then echo official; else echo wheel; fi
    fi
}

# The user may have installed more into the folder, so it is kept.
set_aside() {
    if [ -e "$venv" ]; then
        mkdir -p build
        aside=$(mktemp -d build/old-venv.XXXXXX)
        mv "$venv" "$aside/"
        echo "fracfem: $venv did not hold the $build build, and was moved into $aside. Delete that, or move it back."
    fi
}

require_wheel_host() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel needs Linux on x86-64. With micromamba, mamba or conda, make takes the official build."
    glibc=$(getconf GNU_LIBC_VERSION 2>/dev/null || echo "no glibc")
    echo "$glibc" | awk -F '[ .]' '{ exit !($1 == "glibc" && $2 * 1000 + $3 >= 2034) }' ||
        fail "the DOLFINx wheel needs glibc 2.34 or later (Debian 12, Ubuntu 22.04, RHEL 9), and this system has" \
            "$glibc. With micromamba, mamba or conda, make takes the official build."
    compiler=${CC:-gcc}
    command -v "${compiler%% *}" >/dev/null ||
        fail "DOLFINx compiles its forms with $compiler, which is missing. On Debian or Ubuntu: apt-get install gcc."
}

install_wheel() {
    require_wheel_host
    if [ "$existing" != wheel ] || ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=${PYTHON:-$(find_python)}
        is_recent "$python" ||
            fail "Python 3.12 or later is missing. Install one (apt-get install python3.13, or pyenv install 3.13)," \
                "or name it: make PYTHON=/path/to/python."
        if [ "$existing" = official ]; then
            case $("$python" -c 'import os, sys; print(os.path.realpath(sys.base_prefix))') in
            "$(cd "$venv" && pwd -P)")
                fail "$python belongs to $venv, which is to be replaced. Run deactivate, or name another Python."
                ;;
            esac
        fi
        [ "$existing" = wheel ] || set_aside
        "$python" -m venv "$venv" ||
            fail "$python cannot create a virtual environment. On Debian or Ubuntu: apt-get install python3-venv."
    fi
    "$venv/bin/python" -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        fail "DOLFINx needs Python's C headers. On Debian or Ubuntu: apt-get install python3-dev."
    "$venv/bin/python" -m pip install --quiet --constraint constraints.txt --editable '.[fenicsx,dev,docs]'
}

install_official() {
    if [ "$existing" != official ] || ! cmp -s environment.yml "$venv/.environment.yml"; then
        conda=$(find_conda)
        [ -n "$conda" ] || fail "the official build needs micromamba, mamba or conda. make PYTHON= takes the wheel."
        [ "$existing" = official ] || set_aside
        # The create of conda 26 takes nodefaults for a channel to fetch. Its update does not, and creates too.
        if [ "$existing" = official ] || [ "$(basename "$conda")" = conda ]; then verb=update; else verb=create; fi
        mkdir -p "$(dirname "$venv")"
        prefix=$(cd "$(dirname "$venv")" && pwd)/$(basename "$venv")
        CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
            "$conda" env "$verb" --quiet --prefix "$prefix" --file environment.yml ||
            fail "$conda could not install environment.yml. make PYTHON= takes the wheel."
        # As in a virtual environment, the packages in ~/.local stay out of sight, and bin/activate exists.
        echo "include-system-site-packages = false" >"$venv/pyvenv.cfg"
        "$venv/bin/python" -c 'import sys, venv; b = venv.EnvBuilder(); b.setup_scripts(b.ensure_directories(sys.prefix))'
        cp environment.yml "$venv/.environment.yml"
    fi
    "$venv/bin/python" scripts/conda_constraints.py constraints.txt >"$venv/constraints.txt"
    "$venv/bin/python" -m pip install --quiet --constraint "$venv/constraints.txt" --editable '.[dev,docs]'
}

existing=$(existing_build)
if [ -n "${DOLFINX_BUILD:-}" ]; then
    build=$DOLFINX_BUILD
elif [ -n "${PYTHON+given}" ]; then
    build=wheel
elif [ -n "$existing" ]; then
    build=$existing
elif [ -n "$(find_conda)" ]; then
    build=official
else
    build=wheel
fi

case $build in
official) echo "fracfem: $venv takes the official build of DOLFINx, from conda-forge." ;;
wheel) echo "fracfem: $venv takes the community wheel of DOLFINx. With micromamba, mamba or conda," \
    "make DOLFINX_BUILD=official takes the official build." ;;
*) fail "DOLFINX_BUILD must be official or wheel, not $build." ;;
esac

inputs=$(cat pyproject.toml constraints.txt environment.yml | cksum)
if [ "$existing" != "$build" ] || [ "$(cat "$venv/.installed" 2>/dev/null)" != "$inputs" ]; then
    echo "fracfem: installing, which takes a few minutes the first time."
    "install_$build"
    echo "$inputs" >"$venv/.installed"
fi
