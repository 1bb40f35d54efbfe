#!/usr/bin/env bash
# Decodes each speaker with a graph that holds their own confusions, into one decode dir.
# Its lang/ has every speaker's pronunciations, for steps/get_ctm.sh.
set -euo pipefail

stage=0
nj=1
config=

usage="Usage: $0 [options] <model-dir> <lang-dir> <acoustic-model-dir> <data-dir> <decode-dir>
 e.g.: $0 --transform-dir exp/tri3/decode_test exp/ec/model data/lang exp/tri3 data/test exp/tri3/decode_test_own
Options (for the others, see decode_words.sh):
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --transform-dir <dir>    the speakers' fMLLR transforms, as in a word decode dir
  --use-kaldi <auto|true|false>   auto: if Kaldi is set up and the data has feats.scp
  --config <file>          YAML options for make-lang, or name=value for it and the decoder
  --stage <n>              0: start anew, 1: keep the speakers that an interrupted run finished"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 5
model=$1 lang=$2 am=$3 data=$4 dir=${5%/}
need_files "$model/model.yaml" "$lang/G.fst" "$am" "$data/utt2spk"
work=$(dirname "$dir")/.$(basename "$dir").speakers

[ "$stage" -gt 0 ] || rm -rf "$work"
kaldi-ec split-data -- "$data" "$work/data"
speakers=$(find "$work/data" -name spk2utt | wc -l)

! has_settings "$config" || extra=(--config "$config" --nj 1 --stage 0 ${extra[@]+"${extra[@]}"})

decode_speaker() {
  local speaker
  read -r speaker _ <"$work/data/$1/spk2utt"
  [ ! -f "$work/decode.$1/num_jobs" ] || return 0
  echo "$0: speaker $1 of $speakers" >&2
  kaldi-ec make-lang ${config:+--config "$config"} --speaker="$speaker" -- "$model" "$lang" "$work/lang.$1"
  "$(dirname "$0")/decode_words.sh" ${extra[@]+"${extra[@]}"} "$work/lang.$1" "$am" "$work/data/$1" "$work/decode.$1"
  rm -f "$work/lang.$1"/*.fst
}

workers=()
for ((job = 1; job <= nj && job <= speakers; job++)); do
  (for ((n = job; n <= speakers; n += nj)); do decode_speaker $n; done) &
  workers+=($!)
done
failed=false
for worker in "${workers[@]}"; do wait "$worker" || failed=true; done
! $failed || die "a speaker failed; see above. Once that is mended, --stage 1 goes on from here."

decodes=() langs=()
for ((n = 1; n <= speakers; n++)); do decodes+=("$work/decode.$n") langs+=(--lang "$work/lang.$n"); done
kaldi-ec merge-decodes "${langs[@]}" -- "${decodes[@]}" "$dir"
rm -rf "$work"
