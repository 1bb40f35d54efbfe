#!/usr/bin/env bash
# Writes one speaker's model dir, with its lang dir and graph, for steps/decode.sh; or a Vosk model.
set -euo pipefail

stage=0
nj=1
cmd=
speaker=
dictate=false

usage="Usage: $0 [options] <profile-dir> <new-model-dir>
 e.g.: $0 --speaker ann exp/profile exp/tri3_ann
Options:
  --speaker <id>           default: the profile's only speaker
  --dictate <true|false>   the model for dictation, though the profile was made with --phrases
  --nj <n>                 taken for a recipe's sake; this is one job
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --stage <n>              0 runs it; a later stage only checks that the output is there"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 2
need_files "$1"
[ "$nj" -ge 1 ] || die "--nj is '$nj'. Give at least 1."
[ "$dictate" = false ] || extra+=(--dictate)

if [ "$stage" -le 0 ]; then
  kaldi-ec export ${speaker:+--speaker "$speaker"} ${cmd:+--cmd "$cmd"} ${extra[@]+"${extra[@]}"} -- "$@"
fi
[ -f "$2/am/final.mdl" ] || need_files "$2/final.mdl"
