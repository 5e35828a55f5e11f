# shellcheck shell=bash
# Sourced by the scripts beside it. `use_environment NAME SPEC...` makes .venv-NAME in the checkout,
# installs into it and puts it first on PATH. PYTHON chooses the interpreter.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
    local folder="$root/.venv-$1"
    shift
    "$folder/bin/python" -m pip --version >/dev/null 2>&1 || "${PYTHON:-python3}" -m venv --clear "$folder"
    (cd "$root" && "$folder/bin/python" -m pip install --quiet --disable-pip-version-check "$@")
    export PATH="$folder/bin:$PATH"
}
