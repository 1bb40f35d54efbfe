#!/usr/bin/env bash
# Speakers with dysarthria and a downloaded Vosk model: before, personalised, and exported. It needs no Kaldi.
# Data: TORGO (Rudzicz, Namasivayam and Wolff, 2012), which is free for academic, non-profit use.
# Get it from its makers at the University of Toronto, and cite their paper: see docs/recipes.md.
set -euo pipefail

cd "$(dirname "$0")"
stage=0
nj=2
corpus=corpus
model=
speakers="F01 F04 M01 M05"
recordings=34
test_size=40

usage="Usage: $0 --corpus <dir> --model <vosk-model> [options]
 e.g.: $0 --corpus ~/torgo --model ~/vosk-model-small-en-us-0.15
The corpus has the speakers' folders, such as F01/Session1/prompts. A relative path starts at this recipe's directory.
Options:
  --speakers <ids>         default: '$speakers'
  --recordings <n|all>     that each speaker is learned from; default: $recordings
  --test-size <n|all>      the most sentences, and the most single words, in each one's test; default: $test_size
  --nj <n>                 number of parallel jobs
  --stage <n>              0: data, 1: personalize, 2: transcribe, 3: Vosk, 4: Vosk with the exports, 5: the table"
command -v kaldi-ec >/dev/null || PATH=$(../../../utils_ec/install.sh):$PATH
# shellcheck source=utils_ec/options.sh
. utils_ec/options.sh
need_args $# 0
[ ${#extra[@]} -eq 0 ] || die "${extra[0]} is not an option. See --help."
[ -d "$model" ] || die "--model is '$model', which is no folder. Give an unpacked Vosk model of English."

python=$(dirname "$(command -v kaldi-ec)")/python3
[ -x "$python" ] || python=python3
has_vosk=true
if ! "$python" -c 'import vosk' 2>/dev/null; then
  has_vosk=false
  echo "$0: the table will lack Vosk's rows. For those: $python -m pip install vosk" >&2
fi

if [ "$stage" -le 0 ]; then
  "$python" local/prepare_data.py --speakers "$speakers" --recordings "$recordings" --test-size "$test_size" \
    -- "$corpus" data
fi
need_files data/adapt/text data/test/text

if [ "$stage" -le 1 ]; then
  kaldi-ec personalize --nj "$nj" -- "$model" data/adapt exp/profile
fi

if [ "$stage" -le 2 ]; then
  kaldi-ec transcribe --nj "$nj" exp/profile data/test exp/personalised
fi

if [ "$stage" -le 3 ] && $has_vosk; then
  "$python" local/run_vosk.py "$model" <data/test/wav.scp >exp/vosk.part
  mv exp/vosk.part exp/vosk.txt
fi

if [ "$stage" -le 4 ] && $has_vosk; then
  cut -d ' ' -f 1 data/test/spk2utt | while read -r speaker; do
    kaldi-ec export --speaker "$speaker" exp/profile "exp/model_$speaker" >&2
    grep "^$speaker-" data/test/wav.scp | "$python" local/run_vosk.py "exp/model_$speaker"
  done >exp/exported.part
  mv exp/exported.part exp/exported.txt
fi

systems=("personalize and transcribe" exp/personalised)
! $has_vosk || systems=(Vosk exp/vosk.txt "${systems[@]}" "Vosk with the export" exp/exported.txt)
table=$("$python" local/results.py data/test "${systems[@]}")
tee exp/RESULTS <<<"$table"
