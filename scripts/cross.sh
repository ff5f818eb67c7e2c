# Sourced by the scripts that build for other platforms. Their tools and build folders stay in
# build/cross, so a second run compiles only what has changed.
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
cross="$root/build/cross"
export PATH="$cross/tools/bin:$PATH"
unset CMAKE_C_COMPILER_LAUNCHER CMAKE_CXX_COMPILER_LAUNCHER # the compiler is a command of several words

declare -A zig_targets=(
  [manylinux_2_28_x86_64]=x86_64-linux-gnu.2.28
  [manylinux_2_28_aarch64]=aarch64-linux-gnu.2.28
  [win_amd64]=x86_64-windows-gnu
)

install_cross_tools() {
  local tools=(ziglang==0.17.1 'auditwheel>=6.4' build cmake ninja 'scikit-build-core>=0.11' twine wheel)
  [ "$(cat "$cross/tools/installed" 2>/dev/null)" = "${tools[*]}" ] && return
  echo "Installing the cross compiler into build/cross." >&2
  python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
  python3 -m venv "$cross/tools"
  pip install --quiet --no-compile --disable-pip-version-check "${tools[@]}"
  echo "${tools[*]}" >"$cross/tools/installed"
}

logged() { # NAME COMMAND...: shows the output only if it fails
  local log="$cross/$1.log"
  shift
  "$@" >"$log" 2>&1 && return
  tail -n 60 "$log" >&2
  fail "The build failed. The whole log is in '$log'."
}
