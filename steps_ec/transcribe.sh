#!/usr/bin/env bash
# Recognises new speech with a profile, into text, a CTM with confidences, and lattices.
set -euo pipefail

stage=0
nj=1
cmd=
skip_scoring=false
dictate=false

usage="Usage: $0 [options] <profile-dir> <data-dir|recordings> <decode-dir>
 e.g.: $0 exp/profile data/test exp/tri3/decode_test_personal
Options (others go to kaldi-ec transcribe):
  --dictate <true|false>   use the grammar, though the profile was made with --phrases
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --stage <n>              0: decoding, 1: scoring, if the data has transcripts
  --skip-scoring <true|false>"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 3
need_files "$1" "$2/."
[ "$dictate" = false ] || extra+=(--dictate)

if [ "$stage" -le 0 ]; then
  kaldi-ec transcribe --nj "$nj" ${cmd:+--cmd "$cmd"} ${extra[@]+"${extra[@]}"} -- "$@"
fi
if [ "$stage" -le 1 ] && [ "$skip_scoring" != true ] && [ -f "$2/text" ]; then
  kaldi-ec score -- "$2/text" "$3"
fi
