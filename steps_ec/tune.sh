#!/usr/bin/env bash
# Tunes an error model by genetic or tabu search, guarded by held-out data.
set -euo pipefail

stage=0
nj=1
cmd=

usage="Usage: $0 [options] <model-dir> <data-dir> <lang-dir> <phones> <new-model-dir>
 e.g.: $0 exp/ec/model data/adapt data/lang exp/tri3/decode_phone_adapt exp/ec/tuned
Options (for the others, see kaldi-ec tune --help):
  --search <ga|tabu>       default: ga
  --first-pass <dir>       the word decode of the same utterances
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --stage <n>              0 runs it; a later stage only checks that the output is there"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 5
need_files "$1/model.yaml" "$2/utt2spk" "$2/text" "$3/L.fst" "$4"

if [ "$stage" -le 0 ]; then
  kaldi-ec tune --nj "$nj" ${cmd:+--cmd "$cmd"} ${extra[@]+"${extra[@]}"} -- "$@"
fi
need_files "$5/model.yaml"
