#!/usr/bin/env bash
# Learns each speaker's confusions from transcribed utterances.
set -euo pipefail

stage=0
nj=1
cmd=

usage="Usage: $0 [options] <data-dir> <lang-dir> <phones> <model-dir>
 e.g.: $0 --prior exp/ec/prior data/adapt data/lang exp/tri3/decode_phone_adapt exp/ec/model
Options (for the others, see kaldi-ec train --help):
  --prior <dir>            from train_prior.sh
  --method <name>          auto, context, wfst, metamodel or extended
  --first-pass <dir>       the word decode of the same utterances
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --stage <n>              0 runs it; a later stage only checks that the output is there"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 4
need_files "$1/utt2spk" "$1/text" "$2/L.fst" "$2/G.fst" "$3"

if [ "$stage" -le 0 ]; then
  kaldi-ec train --nj "$nj" ${cmd:+--cmd "$cmd"} ${extra[@]+"${extra[@]}"} -- "$@"
fi
need_files "$4/model.yaml"
