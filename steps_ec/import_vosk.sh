#!/usr/bin/env bash
# Makes a model dir and a lang dir from a Vosk model.
set -euo pipefail

usage="Usage: $0 <vosk-model> <out-dir>
 e.g.: $0 vosk-model-small-en-us exp/vosk
It writes <out-dir>/am and <out-dir>/lang."
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 2
need_files "$1"

kaldi-ec import-vosk ${extra[@]+"${extra[@]}"} -- "$@"
