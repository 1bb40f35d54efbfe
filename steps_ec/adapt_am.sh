#!/usr/bin/env bash
# Adapts a Gaussian model or a network to transcribed speech, as far as held-out speech agrees.
set -euo pipefail

stage=0
nj=1
cmd=
speaker=
pool=
transform_dir=

usage="Usage: $0 [options] <data-dir|recordings> <lang-dir> <model-dir> <new-model-dir>
 e.g.: $0 --speaker ann --pool data/pool data/adapt data/lang_test exp/tri3 exp/tri3_ann
Options (others go to kaldi-ec adapt-am):
  --speaker <id>           default: one model for all speakers of the data
  --pool <data-dir>        other speakers, for that one to lean on
  --transform-dir <dir>    the fMLLR transforms that the data is decoded with today
  --nj <n>                 taken for a recipe's sake; this is one job
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --stage <n>              0 runs it; a later stage only checks that the output is there"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 4
need_files "$2/L_disambig.fst" "$2/G.fst" "$3"
[ "$nj" -ge 1 ] || die "--nj is '$nj'. Give at least 1."

if [ "$stage" -le 0 ]; then
  kaldi-ec adapt-am ${speaker:+--speaker "$speaker"} ${pool:+--pool "$pool"} ${cmd:+--cmd "$cmd"} \
    ${transform_dir:+--transform-dir "$transform_dir"} ${extra[@]+"${extra[@]}"} -- "$@"
fi
need_files "$4/final.mdl"
