#!/usr/bin/env bash
# Links the plugin into an existing Kaldi recipe.
set -euo pipefail

usage="Usage: $0 <recipe-dir>
 e.g.: $0 ~/kaldi/egs/wsj/s5"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/options.sh"
need_args $# 1
kaldi-ec link -- "$1"
