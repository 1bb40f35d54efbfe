#!/usr/bin/env bash
# The page, on the demo's model and SYNTHETIC speech. It needs no model of your own, and no microphone.
set -euo pipefail

cd "$(dirname "$0")"
port=2700

usage="Usage: $0 [--port <n>]"
if ! command -v kaldi-ec >/dev/null; then
  bin=$(../../../utils_ec/install.sh serve)
  PATH=$bin:$PATH
fi
# shellcheck source=egs/demo/s5/local/begin.sh
. local/begin.sh

dir=exp/page
speaker=synth01
if [ ! -d $dir/home ]; then
  "$python" local/synthesize.py --train-speakers 1 $dir/data
  mkdir -p $dir/new/recordings/$speaker $dir/try
  grep "^$speaker" $dir/data/adapt/text | while read -r utt words; do
    cp "$dir/data/adapt/wav/$utt.wav" $dir/new/recordings/$speaker
    echo "$words" >"$dir/new/recordings/$speaker/$utt.txt"
  done
  # The model has too few words for everyday prompts, so other speakers' sentences stand in for writing.
  cut -d' ' -f2- $dir/data/pool/text | sed 's/$/./' >$dir/new/text.txt
  cp $dir/data/test/wav/"$speaker"-*.wav $dir/try
  mv $dir/new $dir/home
fi

echo "The model and the recordings are SYNTHETIC, so the model will not understand a real voice."
echo "Press Learn. Then, under Speak, use a file from $PWD/$dir/try"
echo
exec kaldi-ec serve --port "$port" --home $dir/home fixtures/vosk
