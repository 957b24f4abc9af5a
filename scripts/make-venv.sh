#!/bin/sh
# Makes .venv with pinned versions and the DOLFINx wheel, or says what is missing.
set -eu

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

elsewhere="Make a new environment (conda create -n hpcrom-env -c conda-forge fenics-dolfinx=0.11 \
'petsc=*=real*' mpich pip), and in that run: pip install ."
[ "$(uname -sm)" = "Linux x86_64" ] || fail "the DOLFINx wheel needs Linux on x86-64. $elsewhere"
command -v "${CC:-cc}" >/dev/null || fail "forms need a C compiler. Install gcc."

suitable() {
    "$@" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    for candidate in ${PYTHON:-} python3.12 python3.13 python3.14 python3 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python \
        "$(uv python find '>=3.12' 2>/dev/null || true)"; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    fail "found no Python 3.12 or newer. Install one (uv python install 3.12), or set PYTHON."
}

if ! suitable .venv/bin/python || [ ! -x .venv/bin/pip ]; then
    python=$(find_python)
    "$python" -m venv --clear .venv || fail "$python cannot make a venv. Install python3-venv."
fi
.venv/bin/pip install --quiet --disable-pip-version-check --constraint constraints.txt \
    --editable '.[wheels,dev]' ||
    fail "pip failed. If it found no dolfinx-solver-real: that needs glibc 2.34. $elsewhere"
