#!/usr/bin/env bash
# kaldi-ec on SYNTHETIC speech, from audio to a report. It needs no Kaldi.
set -euo pipefail

cd "$(dirname "$0")"
stage=0
papers=false

usage="Usage: $0 [--papers true] [--stage <n>]
--papers true also runs each part by itself, the papers' methods, and an example with command words.
Stage 0 makes the speech, and 1 to 9 are those of local/run_ec.sh."
# shellcheck source=egs/demo/s5/local/begin.sh
. local/begin.sh

mkdir -p exp
# The stages say a lot. The log has it all, and the screen only which stage is running.
logged() {
  "$@" 2> >(tee -a exp/demo.log | grep --line-buffered -E ': stage |ERROR' >&2) ||
    die "$1 failed. See $PWD/exp/demo.log."
}

if [ "$stage" -le 0 ]; then
  : >exp/demo.log
  echo "$0: stage 0: synthesising speech" >&2
  "$python" local/synthesize.py data
fi

logged local/run_ec.sh --config conf/run_ec.yaml --stage "$stage" --parts "$papers" \
  fixtures/am fixtures/lang data/adapt data/test exp/ec >/dev/null
if [ "$papers" = true ]; then
  logged steps_ec/align.sh data/train fixtures/lang fixtures/am exp/train_ali
  logged steps_ec/run_commands.sh --use-kaldi false data/train fixtures/lang fixtures/am exp/train_ali \
    data/commands_tune data/commands_test exp/commands >exp/commands.txt
fi

echo
echo "The speech is SYNTHETIC: these figures show that the stages run, and say nothing of real speakers."
echo
cat exp/ec/RESULTS
if [ "$papers" = true ]; then
  echo
  echo "Five digits as commands, and five more to reject:"
  awk '/^%WER/ { name = $NF } /out of vocabulary/ { sub(/.*%EER /, ""); print "  %EER " $1 + 0 "  " name }' exp/commands.txt
fi
echo
echo "Report: $PWD/exp/ec/report.html"
