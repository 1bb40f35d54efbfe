#!/usr/bin/env bash
# Learns the speakers of some transcribed speech, into a profile. A killed run resumes.
set -euo pipefail

stage=0
nj=1
cmd=
pool=

usage="Usage: $0 [options] <data-dir|recordings> <lang-dir> <model-dir> <profile-dir>
 e.g.: $0 --pool data/pool data/adapt data/lang_test exp/tri3 exp/profile
Options (others go to kaldi-ec personalize):
  --pool <data|profile>    other speakers like these, with transcripts; or a profile that has learned them
  --phrases <file>         the commands that will be used, one a line
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --stage <n>              0: learning, 1: printing what each stage added"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 4
need_files "$1" "$2/L_disambig.fst" "$2/G.fst" "$3/tree" "$3/final.mdl"

if [ "$stage" -le 0 ]; then
  kaldi-ec personalize --nj "$nj" ${cmd:+--cmd "$cmd"} ${pool:+--pool "$pool"} ${extra[@]+"${extra[@]}"} \
    --lang "$2" -- "$3" "$1" "$4" >/dev/null
fi
need_files "$4/RESULTS"
[ "$stage" -gt 1 ] || cat -- "$4/RESULTS"
