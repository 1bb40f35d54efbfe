#!/usr/bin/env bash
# A Vosk model in and a Vosk model out, on SYNTHETIC speech. It needs neither Kaldi nor Vosk.
set -euo pipefail

cd "$(dirname "$0")"
speaker=synth01

usage="Usage: $0 [--speaker synth01|synth02|synth03]"
# shellcheck source=egs/demo/s5/local/begin.sh
. local/begin.sh
[[ $speaker = synth0[123] ]] || die "$speaker is not one of the speakers. See --help."

dir=exp/vosk
"$python" local/synthesize.py --train-speakers 1 $dir/data
for set in adapt test; do
  mkdir -p $dir/$set
  for table in wav.scp utt2spk text; do grep "^$speaker" $dir/data/$set/$table >$dir/$set/$table; done
done

kaldi-ec personalize fixtures/vosk $dir/adapt $dir/profile
kaldi-ec export $dir/profile $dir/model
kaldi-ec transcribe fixtures/vosk $dir/test $dir/before
kaldi-ec transcribe $dir/model $dir/test $dir/after

echo
echo "The speech is SYNTHETIC: these figures show that the stages run, and say nothing of real speakers."
echo
kaldi-ec score --table true --name "the old folder" --name "the new folder" $dir/test/text $dir/before $dir/after
echo
echo "Give vosk.Model this in place of fixtures/vosk: $PWD/$dir/model"
