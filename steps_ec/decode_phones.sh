#!/usr/bin/env bash
# Decodes phones with a bigram and no lexicon. The result is the PHONES of the other stages.
set -euo pipefail

stage=0
graph=
# Phone lattices grow fast with their beam, and only the paths near the best are used.
beam=10
lattice_beam=3.5
acwt=
bigram_scale=

usage="Usage: $0 [options] <alignment-dir|data-dir> <lang-dir> <acoustic-model-dir> <data-dir> <decode-dir>
 e.g.: $0 --transform-dir exp/tri3/decode_test exp/tri3 data/lang exp/tri3 data/test exp/tri3/decode_phone_test
The bigram is estimated from the first argument: training alignments or transcripts, never the test set's.
Options (for the others, see decode_words.sh):
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --transform-dir <dir>    the speakers' fMLLR transforms, as in a word decode dir
  --use-kaldi <auto|true|false>   auto: if Kaldi is set up and the data has feats.scp
  --bigram-scale <x>       of its costs; by default 1, or 0.3 for a chain model
  --graph <dir>            where the graph is or goes; by default it is not kept
  --stage <n>              0: the bigram and graph, 1: decoding (needs --graph)"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 5
need_files "$1" "$2/phones.txt" "$3" "$4/utt2spk"

mkdir -p "$(dirname "$5")"
work=$(mktemp -d "$(dirname "$5")/.phones.XXXXXX")
trap 'rm -rf "$work"' EXIT
kaldi-ec make-phone-lang ${bigram_scale:+--bigram-scale "$bigram_scale"} -- "$1" "$2" "$3" "$work/lang"
# The scale of a zipped model is left to the decoder, which can tell a network from Gaussians.
[ ! -f "$3/final.mdl" ] || is_network "$3" || acwt=${acwt:-0.1}
"$(dirname "$0")/decode_words.sh" --stage "$stage" --graph "$graph" --beam "$beam" --lattice-beam "$lattice_beam" \
  --acwt "$acwt" ${extra[@]+"${extra[@]}"} "$work/lang" "$3" "$4" "$5"
