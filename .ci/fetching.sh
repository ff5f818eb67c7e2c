# Sourced by the scripts that fetch outside tools, which they keep in build/tools.
tools="$root/build/tools"
mkdir -p "$tools"

need() { # PROGRAM PACKAGE...
  command -v "$1" >/dev/null || apt_install "${@:2}"
}

once() { # FOLDER FUNCTION ARGUMENT...: runs the function inside a new folder of that name
  local folder="$tools/$1"
  shift
  [ -e "$folder/.complete" ] && return
  rm -rf "$folder" && mkdir "$folder"
  (cd "$folder" && "$@" && touch .complete)
}
