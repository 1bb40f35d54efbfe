#!/usr/bin/env bash
# Trains a word verifier on aligned speech, and tunes it on held-out speech and its decode.
set -euo pipefail

nj=1
cmd=
tune_data=
tune_decode=

usage="Usage: $0 [options] <data-dir> <lang-dir> <alignment-dir> <verifier-dir>
 e.g.: $0 --tune-data data/dev --tune-decode exp/tri3/decode_dev data/train data/lang exp/tri3_ali exp/verifier
Options (others, such as --features, go to kaldi-ec train-verifier):
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --tune-data <dir>        held-out transcribed speech; without it, confidences are not calibrated
  --tune-decode <dir>      its word decode, with the grammar that will be used"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 4
need_files "$1/utt2spk" "$1/wav.scp" "$2/phones.txt" "$3/final.mdl"
[ -z "$tune_data" ] || need_files "$tune_data/utt2spk" "$tune_data/wav.scp" "$tune_data/text"

kaldi-ec train-verifier --nj "$nj" ${cmd:+--cmd "$cmd"} ${tune_data:+--tune-data "$tune_data"} \
  ${tune_decode:+--tune-decode "$tune_decode"} ${extra[@]+"${extra[@]}"} -- "$@"
