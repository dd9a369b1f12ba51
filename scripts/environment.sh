# Sourced by the other scripts. `use_environment run|dev` leaves .venv up to date and on the PATH.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Install Debian packages that are missing, if that takes no password. Fails otherwise.
debian_packages() {
    local missing=() package sudo=()
    command -v apt-get >/dev/null || return 1
    for package; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID)); then
        sudo -n true 2>/dev/null || return 1
        sudo=(sudo -n)
    fi
    echo "Installing ${missing[*]}" >&2
    ${sudo[@]+"${sudo[@]}"} apt-get update -qq &&
        ${sudo[@]+"${sudo[@]}"} env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Only unpack Debian's package, as installing it would start a Prometheus server.
fetch_promtool() (
    command -v promtool >/dev/null || [[ -x $root/.venv/bin/promtool ]] && return 0
    folder=$(mktemp -d) && trap 'rm -rf "$folder"' EXIT && cd "$folder" &&
        { apt-get download -qq promtool || apt-get download -qq prometheus; } 2>/dev/null &&
        dpkg-deb --fsys-tarfile ./*.deb | tar -x ./usr/bin/promtool &&
        mv usr/bin/promtool "$root/.venv/bin/"
)

find_python() {
    local python
    for python in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
        if "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    echo "Hitless needs Python 3.11 to 3.14. Install one, or name it in PYTHON." >&2
    return 1
}

make_venv() {
    local python
    [[ ! -x $root/.venv/bin/pip ]] || return 0
    python=$(find_python)
    "$python" -c 'import ensurepip' 2>/dev/null || debian_packages python3-venv || true
    "$python" -m venv "$root/.venv"
}

use_environment() {
    local venv=$root/.venv pins=$root/requirements/$1.txt wanted
    wanted="$root $(cat "$pins" "$root/setup.cfg" | cksum)"
    make_venv
    if [[ $(cat "$venv/$1.installed" 2>/dev/null) != "$wanted" ]]; then
        echo "Installing pinned Python packages into .venv, once. This takes about a minute." >&2
        if ! "$venv/bin/pip" install -r "$pins" -e "$root" >"$venv/pip.log" 2>&1; then
            tail -n 20 "$venv/pip.log" >&2
            return 1
        fi
        echo "$wanted" >"$venv/$1.installed"
    fi
    export PATH=$venv/bin:$PATH
}
