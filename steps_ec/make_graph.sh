#!/usr/bin/env bash
# Makes a decoding graph as utils/mkgraph.sh does, without Kaldi.
set -euo pipefail

phone_bigram=
self_loop_scale=

usage="Usage: $0 [options] <lang-dir> <model-dir> <graph-dir>
 e.g.: $0 data/lang_test exp/tri3 exp/tri3/graph
Options (others go to kaldi-ec make-graph):
  --phone-bigram <dir>     recognise phones, with a bigram from this alignment or data dir
  --self-loop-scale <x>    default: 0.1, or 1.0 for a chain model"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 3
need_files "$1/phones.txt" "$2"
[ -n "$phone_bigram" ] || need_files "$1/L_disambig.fst" "$1/G.fst"

kaldi-ec make-graph ${phone_bigram:+--phone-bigram "$phone_bigram"} \
  ${self_loop_scale:+--self-loop-scale "$self_loop_scale"} ${extra[@]+"${extra[@]}"} -- "$@"
