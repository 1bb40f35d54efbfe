# shellcheck shell=bash
# Sourced by the scripts in steps_ec and local, after they have set their defaults and `usage`.
# Consumes leading "--name value" or "--name=value" options: a name that the script has given a
# default sets that variable, and any other is kept in the array `extra` for kaldi-ec itself.
# As with Kaldi's parse_options.sh, _ stands for -, and an empty value for none.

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

# has_settings FILE: whether it is a config file of name=value lines, and not YAML.
has_settings() { grep -qE '^[[:space:]]*(export +)?[a-z_][a-z0-9_]*=' -- "$1" 2>/dev/null; }

# set_option NAME VALUE
set_option() {
  case ${!1}/$2 in
    true/true | true/false | false/true | false/false) ;;
    true/* | false/*) die "--${1//_/-} is '$2'. Give true or false." ;;
  esac
  printf -v "$1" %s "$2"
}

# As in Kaldi, such a config file is run first, and the command line overrides it.
option_config=
for ((option_at = 1; option_at <= $#; option_at++)); do
  option_next=$((option_at + 1))
  case ${!option_at} in
    --config) option_config=${!option_next:-} ;;
    --config=*) option_config=${!option_at#*=} ;;
  esac
done
if has_settings "$option_config"; then
  # shellcheck source=/dev/null
  while IFS='=' read -r option_name option_value; do
    [ -z "${!option_name+set}" ] || set_option "$option_name" "$option_value"
  done < <(
    set +eu
    . <(tr -d '\r' <"$option_config") >&2
    grep -oE '(^|[[:space:];])[a-z][a-z0-9_]*=' -- "$option_config" | tr -d ' \t;=' | while read -r option_name; do
      echo "$option_name=${!option_name}"
    done
  )
fi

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
        set_option "$option_name" "$2"
      elif [ -n "$2" ]; then
        extra+=("--${option_name//_/-}" "$2")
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
