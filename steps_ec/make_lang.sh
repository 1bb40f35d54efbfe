#!/usr/bin/env bash
# Writes a lang dir with the confusions in its lexicon, for the stock utils/mkgraph.sh.
set -euo pipefail

stage=0
nj=1
cmd=

usage="Usage: $0 [options] <model-dir> <lang-dir> <new-lang-dir>
 e.g.: $0 exp/ec/prior data/lang data/lang_ec
Options (for the others, see kaldi-ec make-lang --help):
  --speaker <id>           default: the prior
  --growth <factor>        the budget for the graph's size
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --stage <n>              0 runs it; a later stage only checks that the output is there"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 3
need_files "$1/model.yaml" "$2/L_disambig.fst" "$2/G.fst"

if [ "$stage" -le 0 ]; then
  kaldi-ec make-lang --nj "$nj" ${cmd:+--cmd "$cmd"} ${extra[@]+"${extra[@]}"} -- "$@"
fi
need_files "$3/L_disambig.fst"
