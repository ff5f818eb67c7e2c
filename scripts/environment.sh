# Sourced by the other scripts. `install_into_venv ARGUMENT...` runs pip in .venv, when the
# arguments or the sources have changed since it last did.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export PATH="$root/.venv/bin:$PATH"
export ORT_DISABLE_TELEMETRY="${ORT_DISABLE_TELEMETRY:-1}"

fail() {
  echo "error: $1" >&2
  exit 1
}

apt_install() { # PACKAGE...
  local sudo=
  [ "$(id -u)" = 0 ] || sudo=sudo
  [ -n "${updated:-}" ] || $sudo apt-get update -qq
  updated=yes
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

install_into_venv() {
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "Python 3.11 or newer is needed as python3. Install it."
  command -v "${CXX:-c++}" >/dev/null ||
    fail "A C++ compiler is needed. Install one, for example with: apt-get install g++"
  local sharing=()
  if [ -e /etc/nv_tegra_release ] || [[ $(uname -r) == *tegra* ]]; then
    sharing=(--system-site-packages) # A Jetson's TensorRT comes with the system, not from pip.
  fi
  [ -x "$root/.venv/bin/pip" ] || python3 -m venv "${sharing[@]}" "$root/.venv" ||
    fail "Python cannot make a virtual environment. Try: apt-get install python3-venv"
  local stamp
  stamp="$root/.venv/installed-$(echo "$*" | cksum | cut -d' ' -f1)"
  if [ ! -e "$stamp" ] || [ -n "$(cd "$root" &&
    find pyproject.toml CMakeLists.txt plugins runtime/cpp -newer "$stamp" -type f)" ]; then
    echo "Installing into .venv, which takes a minute or two." >&2
    (cd "$root" && pip install --quiet --no-compile --disable-pip-version-check "$@" >&2) || return
    touch "$stamp"
  fi
}
