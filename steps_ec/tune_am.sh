#!/usr/bin/env bash
# Tunes a Gaussian model's own parameters to transcribed speech, by genetic or tabu search.
set -euo pipefail

search=tabu
transform_dir=

usage="Usage: $0 [options] <data-dir> <lang-dir> <model-dir> <new-model-dir>
 e.g.: $0 --search ga data/adapt data/lang_test exp/mono exp/mono_tuned
Options (others, such as --generations, go to kaldi-ec tune-am):
  --search <ga|tabu>       default: tabu
  --transform-dir <dir>    the fMLLR transforms of the data"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 4
need_files "$1/utt2spk" "$1/text" "$2/L_disambig.fst" "$2/G.fst" "$3"

kaldi-ec tune-am --search "$search" ${transform_dir:+--transform-dir "$transform_dir"} \
  ${extra[@]+"${extra[@]}"} -- "$@"
