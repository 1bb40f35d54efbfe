#!/usr/bin/env bash
# A command interface that rejects unknown words: decodes with a grammar of a few words, and
# compares the verifier with whole-word normalisation on speech that holds other words too.
set -euo pipefail

stage=0
nj=1
cmd=
words="ZERO ONE TWO THREE FOUR"
false_accept=0.05
use_kaldi=auto

usage="Usage: $0 [options] <train-data> <lang-dir> <model-dir> <alignment-dir> <tune-data> <test-data> <out-dir>
 e.g.: $0 data/train data/lang exp/mono exp/mono_ali data/adapt100 data/test exp/commands
The tuning and test data hold one word an utterance, from inside and outside the grammar.
Options:
  --words <'A B C'>        the grammar; default: $words
  --false-accept <share>   of wrong utterances to let through; default: $false_accept
  --use-kaldi <auto|true|false>   auto: if Kaldi is set up and the data has feats.scp
  --stage <n>              0: graphs, 1: decoding, 2: training, 3: verifying, 4: scoring
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 7
[ ${#extra[@]} -eq 0 ] || die "${extra[0]} is not an option. See --help."
steps_ec=$(dirname "$0")
train=$1 lang=$2 model=$3 ali=$4 tune=$5 test=$6 dir=$7
need_files "$train/wav.scp" "$lang/words.txt" "$model/final.mdl" "$model/tree" "$ali/final.mdl" \
  "$tune/wav.scp" "$tune/text" "$test/wav.scp" "$test/text"
jobs=(--nj "$nj" ${cmd:+--cmd "$cmd"})
am=$dir/recogniser

# decode GRAPH DATA OUT
decode() {
  "$steps_ec/decode_words.sh" "${jobs[@]}" --use-kaldi "$use_kaldi" --stage 1 --graph "$1" "$dir/lang" "$am" "$2" "$3"
}

if [ "$stage" -le 0 ]; then
  # The decode dirs go beside a copy of the model, where Kaldi's scripts look for it.
  [ ! "$am" -ef "$model" ] || die "$am is the model dir itself. Give another output dir."
  mkdir -p "$am"
  for file in final.mdl tree phones.txt final.mat cmvn_opts splice_opts delta_opts mfcc.conf frame_shift; do
    rm -f "$am/$file"
    [ ! -f "$model/$file" ] || cat "$model/$file" >"$am/$file"
  done
  # Both decodes must score the same features, so a speaker-adapted model gives way to its unadapted twin.
  [ ! -f "$model/final.alimdl" ] || cat "$model/final.alimdl" >"$am/final.mdl"
  tr ' ' '\n' <<<"$words" >"$dir/commands.txt"
  kaldi-ec make-grammar -- "$dir/commands.txt" "$lang" "$dir/lang"
  "$steps_ec/make_graph.sh" "$dir/lang" "$am" "$am/graph"
  "$steps_ec/make_graph.sh" --phone-bigram "$ali" "$lang" "$am" "$am/graph_phone"
fi

if [ "$stage" -le 1 ]; then
  decode "$am/graph" "$tune" "$am/decode_tune"
  decode "$am/graph" "$test" "$am/decode_test"
  decode "$am/graph_phone" "$tune" "$am/decode_phone_tune"
  decode "$am/graph_phone" "$test" "$am/decode_phone_test"
fi

if [ "$stage" -le 2 ]; then
  tuning=("${jobs[@]}" --tune-data "$tune" --tune-decode "$am/decode_tune")
  "$steps_ec/train_verifier.sh" "${tuning[@]}" "$train" "$dir/lang" "$ali" "$dir/verifier"
  "$steps_ec/train_verifier.sh" "${tuning[@]}" --score whole-word --tune-phones "$am/decode_phone_tune" \
    "$train" "$dir/lang" "$ali" "$dir/verifier_whole_word"
fi

if [ "$stage" -le 3 ]; then
  "$steps_ec/verify.sh" "${jobs[@]}" --false-accept "$false_accept" \
    "$dir/verifier" "$test" "$dir/lang" "$am/decode_test" "$dir/verified"
  "$steps_ec/verify.sh" "${jobs[@]}" --false-accept "$false_accept" --phones "$am/decode_phone_test" \
    "$dir/verifier_whole_word" "$test" "$dir/lang" "$am/decode_test" "$dir/whole_word"
fi

if [ "$stage" -le 4 ]; then
  echo "Every word outside the grammar counts as an error in %WER; the confidences are what rejects them."
  kaldi-ec score -- "$test/text" "$dir/whole_word" "$dir/verified"
fi
