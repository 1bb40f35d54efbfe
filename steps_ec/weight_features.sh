#!/usr/bin/env bash
# Writes a model dir with per-phone feature weights, which decodes with the existing graph.
set -euo pipefail

algorithm=auto
remove=0
data=
transform_dir=
per_state=false
background=true

usage="Usage: $0 [options] <lang-dir> <model-dir> <new-model-dir>
 e.g.: $0 --data data/adapt data/lang_test exp/tri3 exp/tri3_weighted
Options (others, such as --speaker and --phones, go to kaldi-ec weight-features):
  --data <dir>                 transcribed speech to learn the weights from
  --transform-dir <dir>        its fMLLR transforms
  --algorithm <auto|1|2|3>     default: auto
  --remove <k>                 drop k features of each phone
  --per-state <true|false>     weights for each HMM state
  --background <true|false>    score removed features with a shared density (default: true)"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 3
need_files "$1/phones.txt" "$2" ${data:+"$data/text"}
[ "$per_state" = false ] || extra+=(--per-state)
[ "$background" = true ] || extra+=(--no-background)

kaldi-ec weight-features --algorithm "$algorithm" --remove "$remove" ${data:+--data "$data"} \
  ${transform_dir:+--transform-dir "$transform_dir"} ${extra[@]+"${extra[@]}"} -- "$@"
