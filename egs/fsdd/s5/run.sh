#!/usr/bin/env bash
# Isolated digits: a stock monophone baseline, every stage of kaldi-ec, and a command-word example.
# Data: the Free Spoken Digit Dataset (Zohar Jackson and contributors), CC BY-SA 4.0.
set -euo pipefail

cd "$(dirname "$0")"
stage=0
nj=2
corpus=corpus
url=https://github.com/Jakobovski/free-spoken-digit-dataset

usage="Usage: $0 [--corpus <dir>] [--nj <n>] [--stage <n>]
 e.g.: KALDI_ROOT=~/kaldi $0 --corpus ~/free-spoken-digit-dataset
The corpus is downloaded if it is not there. A relative path starts at this recipe's directory.
Stages: 0 data, 1 features, 2 the baseline's model, 3 kaldi-ec, 4 command words."
# shellcheck source=utils_ec/options.sh
. utils_ec/options.sh
# shellcheck source=egs/fsdd/s5/cmd.sh
. ./cmd.sh
need_args $# 0
[ ${#extra[@]} -eq 0 ] || die "${extra[0]} is not an option. See --help."

if [ "$stage" -le 0 ]; then
  [ -d "$corpus" ] || git clone --depth 1 "$url" "$corpus"
  python3 local/prepare_data.py "$corpus" data
  kaldi-ec prepare-lang --position-dependent false local/digits.txt data/digits.arpa data/lang
  cut -d ' ' -f 1 local/digits.txt | uniq >data/digits.txt
  kaldi-ec make-grammar data/digits.txt data/lang data/lang_test
fi

if [ "$stage" -le 1 ]; then
  for part in train adapt tune test; do
    utils/fix_data_dir.sh data/$part
    steps/make_mfcc.sh --nj "$nj" --cmd "$train_cmd" data/$part
    steps/compute_cmvn_stats.sh data/$part
  done
fi

if [ "$stage" -le 2 ]; then
  few=$((nj < 3 ? nj : 3)) # Kaldi splits by speaker
  steps/train_mono.sh --nj $few --cmd "$train_cmd" --totgauss 400 data/train data/lang exp/mono
  steps/align_si.sh --nj $few --cmd "$train_cmd" data/train data/lang exp/mono exp/mono_ali
  utils/mkgraph.sh data/lang_test exp/mono exp/mono/graph
fi

if [ "$stage" -le 3 ]; then
  local/run_ec.sh --config conf/run_ec.yaml --nj "$nj" --cmd "$decode_cmd" \
    exp/mono data/lang_test data/adapt data/test exp/ec
fi

if [ "$stage" -le 4 ]; then
  # Tuning and the test have different words outside the grammar.
  grep -vwE 'FIVE|SIX' data/tune/text >data/tune.list
  grep -vwE 'SEVEN|EIGHT|NINE' data/test/text >data/test.list
  for part in tune test; do
    utils/subset_data_dir.sh --utt-list data/$part.list data/$part data/${part}_commands
  done
  steps_ec/run_commands.sh --nj "$nj" --cmd "$decode_cmd" data/train data/lang exp/mono exp/mono_ali \
    data/tune_commands data/test_commands exp/commands >exp/commands.log
fi

{
  echo "Ten digits; 30 adaptation and 300 test utterances for each of 3 speakers."
  cat exp/ec/RESULTS
  echo
  echo "Five digits in the grammar, three others in tuning and two in the test; 80 tuning utterances a speaker."
  sed -n '/^Every word/,$p' exp/commands.log | grep -v '^  '
} | tee exp/RESULTS
