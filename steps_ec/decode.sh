#!/usr/bin/env bash
# Corrects a phone decode, alone or together with a first pass, into word lattices.
set -euo pipefail

stage=0
nj=1
cmd=
skip_scoring=false

usage="Usage: $0 [options] <model-dir> <data-dir> <lang-dir> <phones> <decode-dir>
 e.g.: $0 --first-pass exp/tri3/decode_test exp/ec/model data/test data/lang \\
         exp/tri3/decode_phone_test exp/tri3/decode_test_ec
Options (for the others, see kaldi-ec decode --help):
  --first-pass <dir>       the word decode of the same utterances
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --stage <n>              0: decoding, 1: scoring, if the data has transcripts
  --skip-scoring <true|false>"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 5
need_files "$1/model.yaml" "$2/utt2spk" "$3/L.fst" "$4"

if [ "$stage" -le 0 ]; then
  kaldi-ec decode --nj "$nj" ${cmd:+--cmd "$cmd"} ${extra[@]+"${extra[@]}"} -- "$@"
fi
if [ "$stage" -le 1 ] && [ "$skip_scoring" != true ] && [ -f "$2/text" ]; then
  kaldi-ec score -- "$2/text" "$5"
fi
