#!/usr/bin/env bash
# Learns the confusions that a pool of speakers shares.
set -euo pipefail

stage=0
nj=1
cmd=

usage="Usage: $0 [options] <data-dir> <lang-dir> <phones> <prior-dir>
 e.g.: $0 data/pool data/lang exp/tri3/decode_phone_pool exp/ec/prior
Options (for the others, see kaldi-ec train-prior --help):
  --first-pass <dir>       the word decode of the same utterances
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --stage <n>              0 runs it; a later stage only checks that the output is there"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 4
need_files "$1/utt2spk" "$1/text" "$2/L.fst" "$2/G.fst" "$3"

if [ "$stage" -le 0 ]; then
  kaldi-ec train-prior --nj "$nj" ${cmd:+--cmd "$cmd"} ${extra[@]+"${extra[@]}"} -- "$@"
fi
need_files "$4/model.yaml"
