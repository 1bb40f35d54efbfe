#!/usr/bin/env bash
# Reranks a word decode, and writes text, a ctm with confidences, and the rejected utterances.
set -euo pipefail

nj=1
cmd=
false_accept=

usage="Usage: $0 [options] <verifier-dir> <data-dir> <lang-dir> <decode-dir> <out-dir>
 e.g.: $0 --false-accept 0.02 exp/verifier data/test data/lang exp/tri3/decode_test exp/tri3/verify_test
Options (others, such as --model, go to kaldi-ec verify):
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --false-accept <share>   of wrong utterances or words to let through; default: 0.05"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 5
need_files "$1/verifier.yaml" "$2/utt2spk" "$2/wav.scp" "$3/words.txt" "$4"

kaldi-ec verify --nj "$nj" ${cmd:+--cmd "$cmd"} ${false_accept:+--false-accept "$false_accept"} \
  ${extra[@]+"${extra[@]}"} -- "$@"
