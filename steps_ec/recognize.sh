#!/usr/bin/env bash
# Decodes as steps/decode.sh, decode_fmllr.sh and nnet3/decode.sh do, without Kaldi.
set -euo pipefail

nj=1
cmd=
transform_dir=
fmllr=false

usage="Usage: $0 [options] <graph-dir> <model-dir> <data-dir> <decode-dir>
 e.g.: $0 --fmllr true exp/tri3/graph exp/tri3 data/test exp/tri3/decode_test
Options (others, such as --beam, go to kaldi-ec recognize):
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --transform-dir <dir>    use the fMLLR transforms in this dir
  --fmllr <true|false>     estimate them, without transcripts"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 4
need_files "$1/HCLG.fst" "$1/words.txt" "$2" "$3/utt2spk"
[ "$fmllr" = false ] || extra+=(--fmllr)

kaldi-ec recognize --nj "$nj" ${cmd:+--cmd "$cmd"} ${transform_dir:+--transform-dir "$transform_dir"} \
  ${extra[@]+"${extra[@]}"} -- "$@"
