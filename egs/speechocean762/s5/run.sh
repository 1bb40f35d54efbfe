#!/usr/bin/env bash
# Children's non-native English on a model of adults: a stock SAT baseline, then every stage of kaldi-ec.
# Data: speechocean762 (Zhang et al., 2021), free for commercial and non-commercial use.
set -euo pipefail

cd "$(dirname "$0")"
stage=0
nj=2
corpus=corpus
url=https://github.com/jimbozhang/speechocean762
pool_speakers=24
test_speakers=12

usage="Usage: $0 [--corpus <dir>] [--nj <n>] [--stage <n>] [--pool-speakers <n>] [--test-speakers <n>]
 e.g.: KALDI_ROOT=~/kaldi $0 --corpus ~/speechocean762
The corpus is downloaded if it is not there. A relative path starts at this recipe's directory.
Stages: 0 data, 1 features, 2 monophones, 3 triphones, 4 LDA, 5 SAT, 6 the stock decode,
10 + n: stage n of local/run_ec.sh."
# shellcheck source=utils_ec/options.sh
. utils_ec/options.sh
# shellcheck source=egs/speechocean762/s5/cmd.sh
. ./cmd.sh
need_args $# 0
[ ${#extra[@]} -eq 0 ] || die "${extra[0]} is not an option. See --help."
jobs=(--nj "$nj" --cmd "$train_cmd")
# Under two hours of speech needs fewer rounds than Kaldi's 35.
brief=(--cmd "$train_cmd" --num-iters 18 --max-iter-inc 14 --realign-iters 9)

if [ "$stage" -le 0 ]; then
  [ -d "$corpus" ] || git clone --depth 1 "$url" "$corpus"
  python3 local/prepare_data.py --pool-speakers "$pool_speakers" --test-speakers "$test_speakers" "$corpus" data
  # As in the papers, the bigram sees every prompt, the test prompts too. All systems share it.
  python3 utils/lang/make_kn_lm.py -ngram-order 2 -text data/local/prompts.txt -lm data/local/lm.arpa
  kaldi-ec prepare-lang data/local/lexicon.txt data/local/lm.arpa data/lang
fi

if [ "$stage" -le 1 ]; then
  for part in train pool adapt test; do
    utils/fix_data_dir.sh data/$part
    steps/make_mfcc.sh "${jobs[@]}" data/$part
    steps/compute_cmvn_stats.sh data/$part
  done
fi

if [ "$stage" -le 2 ]; then
  utils/subset_data_dir.sh --shortest data/train 500 data/train_short
  steps/train_mono.sh "${jobs[@]}" --boost-silence 1.25 data/train_short data/lang exp/mono
  steps/align_si.sh "${jobs[@]}" --boost-silence 1.25 data/train data/lang exp/mono exp/mono_ali
fi
if [ "$stage" -le 3 ]; then
  steps/train_deltas.sh "${brief[@]}" 1000 6000 data/train data/lang exp/mono_ali exp/tri1
fi
if [ "$stage" -le 4 ]; then
  steps/train_lda_mllt.sh "${brief[@]}" 1200 8000 data/train data/lang exp/tri1 exp/tri2
fi
if [ "$stage" -le 5 ]; then
  steps/train_sat.sh "${brief[@]}" 1200 8000 data/train data/lang exp/tri2 exp/tri3
fi
if [ "$stage" -le 6 ]; then
  steps_ec/decode_words.sh --use-kaldi true --nj "$nj" --cmd "$decode_cmd" --fmllr true --graph exp/tri3/graph \
    data/lang exp/tri3 data/test exp/tri3/decode_test
  steps/score_kaldi.sh --cmd "$decode_cmd" --max-lmwt 20 --word-ins-penalty 0.0 --stats false \
    data/test data/lang exp/tri3/decode_test
fi

local/run_ec.sh --config conf/run_ec.yaml --stage $((stage > 10 ? stage - 10 : 0)) --nj "$nj" --cmd "$decode_cmd" \
  exp/tri3 data/lang data/adapt data/test exp/ec
{
  echo "$(wc -l <data/test/spk2utt) children, 10 adaptation and 10 test sentences each; $(wc -l <data/pool/spk2utt) more as the pool."
  echo "The bigram has seen all prompts, the test prompts too."
  echo "Stock Kaldi: $(cat exp/tri3/decode_test/scoring_kaldi/best_wer)"
  cat exp/ec/RESULTS
} >exp/RESULTS
