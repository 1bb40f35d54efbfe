#!/usr/bin/env bash
# Makes the demo's chain model and its Vosk folder from SYNTHETIC speech, after make_fixtures.sh.
# Kaldi builds the tree, the untrained network and the graphs; train_chain.py trains the network.
set -euo pipefail

if [ $# -ne 2 ] || [ ! -d "${KALDI_ROOT:-}/egs/wsj/s5/steps" ]; then
  echo "Usage: KALDI_ROOT=<built-kaldi> $0 <work-dir> <fixtures-dir>" >&2
  echo " e.g.: KALDI_ROOT=~/kaldi $0 exp/make_chain_fixtures fixtures" >&2
  exit 1
fi
here=$(cd "$(dirname "$0")" && pwd)
fixtures=$(cd "$2" && pwd)
mkdir -p "$1"
cd "$1"
ln -sfn "$KALDI_ROOT/egs/wsj/s5/steps" "$KALDI_ROOT/egs/wsj/s5/utils" .
echo "export LC_ALL=C" >path.sh
PATH=$(printf '%s:' "$KALDI_ROOT"/src/*bin)$KALDI_ROOT/tools/openfst/bin:$PWD/utils:$PATH
export LC_ALL=C

rm -rf data exp conf made
python3 "$here/synthesize.py" --train-speakers 48 data
mkdir -p conf exp/chain
cp "$fixtures/am/mfcc.conf" conf
cp -R "$fixtures/lang" data/lang
utils/subset_data_dir.sh data/train 500 data/few
steps/make_mfcc.sh --nj 1 data/few
steps/compute_cmvn_stats.sh data/few
kaldi-ec align data/few data/lang "$fixtures/am" exp/ali
steps/nnet3/chain/gen_topo.py "$(cat data/lang/phones/nonsilence.csl)" "$(cat data/lang/phones/silence.csl)" >data/lang/topo
steps/nnet3/chain/build_tree.sh --frame-subsampling-factor 3 --context-opts "--context-width=2 --central-position=1" \
  120 data/few data/lang exp/ali exp/tree

cp exp/tree/tree "$fixtures/am/phones.txt" exp/chain
printf '%s\n' --use-energy=false --sample-frequency=8000 --dither=0 --num-mel-bins=20 --num-ceps=20 >exp/chain/mfcc.conf
echo 3 >exp/chain/frame_subsampling_factor
touch exp/chain/{cmvn_opts,online_cmvn}
{
  echo "input dim=20 name=input"
  echo "batchnorm-component name=batchnorm0"
  echo "relu-batchnorm-layer name=tdnn1 dim=96 input=Append(-1,0,1)"
  for layer in 2:1 3:3 4:3; do
    echo "tdnnf-layer name=tdnnf${layer%:*} bypass-scale=0.66 dim=96 bottleneck-dim=32 time-stride=${layer#*:}"
  done
  echo "output-layer name=output include-log-softmax=false dim=$(tree-info exp/chain/tree | awk '/num-pdfs/ {print $2}')"
} >exp/network.xconfig
python3 steps/nnet3/xconfig_to_configs.py --xconfig-file exp/network.xconfig --config-dir exp/configs
nnet3-init exp/configs/final.config - | nnet3-am-init --binary=false exp/tree/final.mdl - - |
  sed -E '/<BatchNormComponent>/s/<Count> 0/<Count> 1/' | nnet3-am-copy - exp/chain/final.mdl
python3 "$here/train_chain.py" data/train data/lang exp/chain

utils/mkgraph_lookahead.sh --self-loop-scale 1.0 data/lang exp/chain exp/graph
mkdir -p made/vosk/{am,conf,graph/phones} made/chain
cp exp/chain/{final.mdl,global_cmvn.stats} made/vosk/am
cp exp/chain/mfcc.conf made/vosk/conf
printf '%s\n' --beam=13 --lattice-beam=4 --max-active=3000 --acoustic-scale=1.0 --frame-subsampling-factor=3 \
  "--endpoint.silence-phones=$(cat data/lang/phones/silence.csl)" >made/vosk/conf/model.conf
cp exp/graph/{HCLr.fst,disambig_tid.int} made/vosk/graph
cp data/lang/phones/word_boundary.int made/vosk/graph/phones
# As in published models, the grammar is of the type ngram, and holds the words under their new labels.
grep -Ev '^</?s> ' data/lang/words.txt | utils/apply_map.pl --permissive -f 2 exp/graph/relabel >exp/words.txt
fstproject --project_type=output data/lang/G.fst |
  fstrelabel --relabel_ipairs=exp/graph/relabel --relabel_opairs=exp/graph/relabel | fstarcsort |
  fstsymbols --isymbols=exp/words.txt --osymbols=exp/words.txt | fstconvert --fst_type=ngram >made/vosk/graph/Gr.fst
cp exp/chain/{tree,phones.txt,frame_subsampling_factor,cmvn_opts,online_cmvn} made/chain
ln -s ../vosk/am/{final.mdl,global_cmvn.stats} ../vosk/conf/mfcc.conf made/chain
compute-mfcc-feats --config=exp/chain/mfcc.conf "scp:sed 's| | $fixtures/|' $fixtures/answers/data/wav.scp|" ark:- |
  apply-cmvn-online --spk2utt="ark:$fixtures/answers/data/spk2utt" exp/chain/global_cmvn.stats ark:- ark:- |
  nnet3-compute --use-gpu=no --frame-subsampling-factor=3 exp/chain/final.mdl ark:- "ark:$fixtures/answers/chain_output.ark"
rm -rf "${fixtures:?}"/{vosk,chain}
cp -RP made/* "$fixtures"
