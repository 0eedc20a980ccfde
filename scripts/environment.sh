# Sourced by the other scripts. `install EXTRAS` brings .venv up to date with pyproject.toml.
root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
venv=$root/.venv

install() {
    local extras=${1:-} python=${PYTHON:-python3}
    local stamp=$venv/installed-${extras:-core}.toml
    cmp -s "$root/pyproject.toml" "$stamp" && return
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "o18jax needs Python 3.11 or newer: install one, or point \$PYTHON to it." >&2
        exit 2
    fi
    echo "Installing o18jax into $venv (once)..." >&2
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
    "$venv/bin/pip" install --quiet --editable "$root${extras:+[$extras]}" >&2
    cp "$root/pyproject.toml" "$stamp"
}
