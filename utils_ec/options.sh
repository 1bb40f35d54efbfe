# shellcheck shell=bash
# Sourced by the scripts in steps_ec and local, after they have set their defaults and `usage`.
# Consumes leading "--name value" or "--name=value" options: a name that the script has given a
# default sets that variable, and any other is kept in the array `extra` for kaldi-ec itself.

die() {
  echo "$0: $*" >&2
  exit 1
}

# need_args GIVEN WANTED
need_args() {
  [ "$1" -eq "$2" ] && return
  echo "${usage:-}" >&2
  exit 1
}

need_files() {
  local file
  for file in "$@"; do
    [ -e "$file" ] || die "$file: no such file. Check the arguments, or run the stage that makes it."
  done
}

have_kaldi() {
  command -v gmm-latgen-faster >/dev/null && [ -x utils/mkgraph.sh ] && [ -x steps/decode.sh ]
}

is_network() { LC_ALL=C grep -qaF '<Nnet3>' -- "$1/final.mdl"; }

# choose_backend PATHS DATA...: settles `use_kaldi` as true or false, and sets the array `launcher`.
choose_backend() {
  local data
  case ${use_kaldi:-auto} in
    true) have_kaldi || die "Kaldi's programs, steps/ or utils/ are missing. Fix path.sh, or give --use-kaldi false." ;;
    false) ;;
    auto)
      use_kaldi=true
      # Kaldi's scripts cannot take a path with a space.
      have_kaldi && [[ $1 != *\ * ]] || use_kaldi=false
      for data in "${@:2}"; do [ -f "$data/feats.scp" ] || use_kaldi=false; done
      ;;
    *) die "--use-kaldi is '$use_kaldi'. Give auto, true or false." ;;
  esac
  # shellcheck disable=SC2034
  read -ra launcher <<<"${cmd:-run.pl}"
}

extra=()
while [ $# -gt 0 ]; do
  case $1 in
    -h | --help)
      echo "${usage:-}"
      exit 0
      ;;
    --*=*) set -- "${1%%=*}" "${1#*=}" "${@:2}" ;;
    --*)
      [ $# -ge 2 ] || die "$1 needs a value. See --help."
      option_name=${1#--}
      option_name=${option_name//-/_}
      [[ $option_name =~ ^[a-z][a-z0-9_]*$ ]] || die "$1 is not an option. See --help."
      if [ -n "${!option_name+set}" ]; then
        printf -v "$option_name" %s "$2"
      else
        extra+=("$1" "$2")
      fi
      shift 2
      ;;
    *) break ;;
  esac
done

if [ -f path.sh ]; then
  # Recipes' path.sh files read unset variables and end in tests that may fail.
  set +eu
  # shellcheck source=/dev/null
  . ./path.sh
  set -eu
fi
command -v kaldi-ec >/dev/null || die "kaldi-ec is not on PATH. Install it with pip, or activate its environment."
