# shellcheck shell=bash
# Sourced by the demos from their own directory, after they have set their defaults and `usage`.
# Installs kaldi-ec if need be, reads the options, and sets `python` to the interpreter that has it.

if ! command -v kaldi-ec >/dev/null; then
  bin=$(../../../utils_ec/install.sh)
  PATH=$bin:$PATH
fi
# shellcheck source=utils_ec/options.sh
. utils_ec/options.sh
need_args $# 0
[ ${#extra[@]} -eq 0 ] || die "${extra[0]} is not an option. See --help."

python=$(dirname "$(command -v kaldi-ec)")/python3
[ -x "$python" ] || python=python3
