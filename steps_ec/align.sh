#!/usr/bin/env bash
# Aligns data to its transcripts as steps/align_si.sh and align_fmllr.sh do, without Kaldi.
set -euo pipefail

nj=1
cmd=
transform_dir=
fmllr=false

usage="Usage: $0 [options] <data-dir> <lang-dir> <model-dir> <alignment-dir>
 e.g.: $0 --fmllr true data/train data/lang exp/tri3 exp/tri3_ali
Options (others go to kaldi-ec align):
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --transform-dir <dir>    use the fMLLR transforms in this dir
  --fmllr <true|false>     estimate them from the transcripts"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 4
need_files "$1/utt2spk" "$1/text" "$2/L.fst" "$3"
[ "$fmllr" = false ] || extra+=(--fmllr)

kaldi-ec align --nj "$nj" ${cmd:+--cmd "$cmd"} ${transform_dir:+--transform-dir "$transform_dir"} \
  ${extra[@]+"${extra[@]}"} -- "$@"
