#!/usr/bin/env bash
# Makes the demo's fixtures with real Kaldi: a small triphone model of SYNTHETIC unimpaired speech,
# its lang dir, and Kaldi's own answers on three utterances, which the tests compare ours with.
set -euo pipefail

if [ $# -ne 2 ] || [ ! -d "${KALDI_ROOT:-}/egs/wsj/s5/steps" ]; then
  echo "Usage: KALDI_ROOT=<built-kaldi> $0 <work-dir> <fixtures-dir>" >&2
  echo " e.g.: KALDI_ROOT=~/kaldi $0 exp/make_fixtures fixtures" >&2
  exit 1
fi
here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$1" "$2"
fixtures=$(cd "$2" && pwd)
cd "$1"
ln -sfn "$KALDI_ROOT/egs/wsj/s5/steps" "$KALDI_ROOT/egs/wsj/s5/utils" .
echo "export LC_ALL=C" >path.sh
PATH=$(printf '%s:' "$KALDI_ROOT"/src/*bin)$KALDI_ROOT/tools/openfst/bin:$PWD/utils:$PATH
export LC_ALL=C

rm -rf data exp made
python3 "$here/synthesize.py" --train-speakers 32 data
mkdir -p conf data/local/dict
printf '%s\n' --use-energy=false --sample-frequency=8000 --dither=0 >conf/mfcc.conf

dict=data/local/dict
{ echo "<UNK> SPN" && cat data/local/lexicon.txt; } >$dict/lexicon.txt
printf '%s\n' SIL SPN >$dict/silence_phones.txt
echo SIL >$dict/optional_silence.txt
cut -d' ' -f2- data/local/lexicon.txt | tr ' ' '\n' | sort -u >$dict/nonsilence_phones.txt
utils/prepare_lang.sh $dict "<UNK>" data/local/lang data/lang
arpa2fst --disambig-symbol='#0' --read-symbol-table=data/lang/words.txt data/local/lm.arpa data/lang/G.fst

for set in train test; do
  steps/make_mfcc.sh --nj 1 data/$set
  steps/compute_cmvn_stats.sh data/$set
done
utils/subset_data_dir.sh data/train 300 data/train_small
steps/train_mono.sh --nj 1 --totgauss 300 --num-iters 16 --max-iter-inc 12 \
  --realign-iters "1 2 3 4 5 6 8 10 12 14" data/train_small data/lang exp/mono
steps/align_si.sh --nj 1 data/train data/lang exp/mono exp/mono_ali
steps/train_deltas.sh --num-iters 16 --max-iter-inc 12 --realign-iters "5 10" \
  250 1000 data/train data/lang exp/mono_ali exp/tri
utils/mkgraph.sh data/lang exp/tri exp/tri/graph

mkdir -p made/{am,answers/data,answers/wav}
cp -L exp/tri/{final.mdl,tree,phones.txt,cmvn_opts} conf/mfcc.conf made/am
cp -R data/lang made/lang
rm -rf made/lang/tmp
cp data/local/{lexicon.txt,lm.arpa} made

# The answers. Paths in their wav.scp are relative to the fixtures dir.
answers=made/answers
for table in text utt2spk; do head -3 data/test/$table >$answers/data/$table; done
utils/utt2spk_to_spk2utt.pl $answers/data/utt2spk >$answers/data/spk2utt
while read -r utt _; do
  cp "data/test/wav/$utt.wav" $answers/wav
  echo "$utt answers/wav/$utt.wav"
done <$answers/data/utt2spk >$answers/data/wav.scp
cp exp/tri/graph/HCLG.fst $answers
(
  cd made
  compute-mfcc-feats --config=am/mfcc.conf scp:answers/data/wav.scp ark:answers/mfcc.ark
  cd answers
  model=../am/final.mdl
  compute-cmvn-stats --spk2utt=ark:data/spk2utt ark:mfcc.ark ark:- |
    apply-cmvn --utt2spk=ark:data/utt2spk ark:- ark:mfcc.ark ark:- | add-deltas ark:- ark:feats.ark
  subset-feats --n=1 ark:feats.ark ark:- | gmm-compute-likes $model ark:- ark:loglikes.ark
  gmm-latgen-faster --max-active=7000 --beam=13 --lattice-beam=6 --acoustic-scale=0.083333 \
    --allow-partial=true $model HCLG.fst ark:feats.ark "ark:|gzip -nc >lat.1.gz" ark,t:- |
    sed 's/ $//' | int2sym.pl -f 2- ../lang/words.txt >text
  sym2int.pl -f 2- ../lang/words.txt data/text |
    compile-train-graphs ../am/tree $model ../lang/L.fst ark:- ark:- |
    gmm-align-compiled --transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=200 \
      $model ark:- ark:feats.ark ark:- | gzip -nc >ali.1.gz
  gzip -dc ali.1.gz | ali-to-post ark:- ark:- |
    gmm-est-fmllr --fmllr-min-count=100 --spk2utt=ark:data/spk2utt $model ark:feats.ark ark:- ark:trans.1
  echo 1 >num_jobs
)
for made in made/*; do
  rm -rf "${fixtures:?}/${made#made/}"
  cp -R "$made" "$fixtures"
done

steps/decode.sh --nj 1 --skip-scoring true exp/tri/graph data/test exp/tri/decode_test
lattice-best-path --acoustic-scale=0.083333 "ark:gzip -dc exp/tri/decode_test/lat.1.gz|" ark,t:- 2>/dev/null |
  int2sym.pl -f 2- data/lang/words.txt | compute-wer --text ark:data/test/text ark:-
