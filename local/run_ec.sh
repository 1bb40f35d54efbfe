#!/usr/bin/env bash
# Personalises your model, and prints one table: before, with stock adaptation, and personalised.
set -euo pipefail

# The config file sets these, and the command line overrides it.
stage=0
nj=2
cmd=
use_kaldi=auto
pool=
train=
alignments=
graph=
parts=true
methods=
tune_graph=true
speaker_graphs=true
feature_weights=true
verifier=true
config=$(dirname "$0")/run_ec.yaml

usage="Usage: $0 [options] <acoustic-model-dir> <lang-dir> <adaptation-data> <test-data> <out-dir>
 e.g.: $0 --pool data/pool --train data/train exp/tri3 data/lang data/adapt data/test exp/ec
Options (see run_ec.yaml for all of them):
  --config <file>          default: $config
  --pool <data-dir>        other speakers like these, with transcripts; optional, and worth having
  --train <data-dir>       the model's training data, for the phone bigram and the verifier
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --parts <true|false>     also run each part of kaldi-ec by itself, on the model as it is: stages 2 to 8
  --stage <n>              1: first pass, stock adaptation and the profile
                           2: phones       3: training     4: correction  5: the papers' methods
                           6: confusions in the graph      7: feature weights
                           8: verifier     9: results"
steps=$(dirname "$0")/../steps_ec
given=("$@")
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_files "$config"
listed=$(kaldi-ec script-options -- "$config")
from_config=()
while IFS= read -r line; do [ -z "$line" ] || from_config+=("$line"); done <<<"$listed"
set -- ${from_config[@]+"${from_config[@]}"} ${given[@]+"${given[@]}"}
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 5
[ ${#extra[@]} -eq 0 ] || die "${extra[0]} is not an option. See --help and $config."
model=$1 lang=$2 adapt=$3 test=$4 dir=${5%/}
need_files "$model/final.mdl" "$model/tree" "$lang/G.fst" "$adapt/text" "$test/utt2spk" \
  ${pool:+"$pool/text"} ${train:+"$train/text"} ${alignments:+"$alignments/final.mdl"} ${graph:+"$graph/HCLG.fst"}
[ ! "$dir" -ef "$model" ] || die "$dir is the model dir. Give an output dir of its own."

jobs=(--nj "$nj" ${cmd:+--cmd "$cmd"})
ours=("${jobs[@]}" --config "$config")
decoder=("${jobs[@]}" --use-kaldi "$use_kaldi")
case $parts in
  true) sets=(test adapt ${pool:+pool}) ;;
  false) sets=(test) ;;
  *) die "--parts is '$parts'. Give true or false." ;;
esac
fmllr=false
[ ! -f "$model/final.alimdl" ] || fmllr=true
prior=()
[ -z "$pool" ] || prior=(--prior "$dir/prior")

at_stage() {
  [ "$stage" -le "$1" ] && [[ $parts = true || $1 = [19] ]] || return 1
  echo "$0: stage $1: $2" >&2
}

# transforms SET: the first pass's fMLLR transforms, if the model has them.
transforms() { if $fmllr; then echo "$dir/baseline_$1"; fi; }

# correct MODEL FIRST_PASS OUT
correct() {
  "$steps/decode.sh" "${ours[@]}" --skip-scoring true ${2:+--first-pass "$dir/$2"} \
    "$dir/$1" "$test" "$lang" "$dir/phones_test" "$dir/$3"
}

# learn SCRIPT FIRST_PASS OUT [options]
learn() {
  "$steps/$1" "${ours[@]}" ${prior[@]+"${prior[@]}"} --first-pass "$dir/$2" "${@:4}" \
    "$adapt" "$lang" "$dir/phones_adapt" "$dir/$3"
}

if at_stage 1 "the first pass"; then
  # Kaldi's scripts, and ours, look for a decode dir's model in its parent.
  mkdir -p "$dir"
  for file in final.mdl final.alimdl final.mat tree phones.txt {cmvn,splice,delta}_opts {mfcc,fbank}.conf \
    frame_s{hift,ubsampling_factor} online_cmvn global_cmvn.stats ivector{,_extractor} final.ie.id streaming; do
    [ ! -e "$dir/$file" ] || [ -L "$dir/$file" ] || die "$dir holds a model of its own. Give another output dir."
    rm -f "$dir/$file"
    [ ! -e "$model/$file" ] || ln -s "$(cd "$model" && pwd)/$file" "$dir/$file"
  done
  from=$((${#graph} > 0))
  for set in "${sets[@]}"; do
    "$steps/decode_words.sh" "${decoder[@]}" --stage $from --graph "${graph:-$dir/graph}" --fmllr $fmllr \
      "$lang" "$model" "${!set}" "$dir/baseline_$set"
    from=1
  done
  if ! is_network "$model"; then # for one, that takes Kaldi's training programs and the model's denominator graph
    at_stage 1 "stock adaptation"
    others=()
    [ -z "$pool" ] || others=(--pool "$pool")
    known=()
    ! $fmllr || known=(--transform-dir "$(transforms test)")
    kaldi-ec decode-stock "${jobs[@]}" ${others[@]+"${others[@]}"} ${known[@]+"${known[@]}"} -- \
      "${graph:-$dir/graph}" "$lang" "$model" "$adapt" "$test" "$dir/stock"
  fi
  at_stage 1 "the profile"
  "$steps/personalize.sh" "${ours[@]}" --pool "$pool" "$adapt" "$lang" "$model" "$dir/profile" >&2
  "$steps/transcribe.sh" "${ours[@]}" --skip-scoring true "$dir/profile" "$test" "$dir/personalised"
fi

if at_stage 2 "the phone decode"; then
  from=0
  for set in "${sets[@]}"; do
    "$steps/decode_phones.sh" "${decoder[@]}" --stage $from --graph "$dir/graph_phones" --transform-dir "$(transforms "$set")" \
      "${alignments:-${train:-${pool:-$adapt}}}" "$lang" "$model" "${!set}" "$dir/phones_$set"
    from=1
  done
fi

if at_stage 3 "learning confusions"; then
  [ -z "$pool" ] ||
    "$steps/train_prior.sh" "${ours[@]}" --first-pass "$dir/baseline_pool" "$pool" "$lang" "$dir/phones_pool" "$dir/prior"
  learn train.sh baseline_adapt model
fi

systems=(corrected)
if at_stage 4 "correcting lattices"; then
  correct model baseline_test corrected
fi

for method in $methods; do
  systems+=("corrected_$method")
  at_stage 5 "$method" || continue
  case $method in
    wfst | metamodels | extended_metamodels | nmf)
      learn "train_$method.sh" baseline_adapt "model_$method" --realign false
      ;;
    ga | tabu)
      [[ " ${systems[*]} " == *" corrected_extended_metamodels "* ]] || die "list extended_metamodels before $method."
      "$steps/tune.sh" "${ours[@]}" --search "$method" --first-pass "$dir/baseline_adapt" \
        "$dir/model_extended_metamodels" "$adapt" "$lang" "$dir/phones_adapt" "$dir/model_$method"
      ;;
    *) die "'$method' is not one of: wfst metamodels extended_metamodels nmf ga tabu." ;;
  esac
  correct "model_$method" baseline_test "corrected_$method"
done

[ -z "$pool" ] || systems+=(pool_graph_test pool_graph_corrected)
[ "$speaker_graphs" != true ] || systems+=(speaker_graphs speaker_graphs_corrected)
if at_stage 6 "decoding again, with the confusions in the graph"; then
  on_top=model
  if [ -n "$pool" ]; then
    tuning=()
    [ "$tune_graph" != true ] || tuning=(--tune-data "$adapt" --am "$model")
    [ "$tune_graph$fmllr" != truetrue ] || tuning+=(--transform-dir "$(transforms adapt)")
    "$steps/make_lang.sh" "${ours[@]}" ${tuning[@]+"${tuning[@]}"} "$dir/prior" "$lang" "$dir/lang_pool"
    from=0
    for set in test adapt; do
      "$steps/decode_words.sh" "${decoder[@]}" --stage $from --graph "$dir/graph_pool" --transform-dir "$(transforms $set)" \
        "$dir/lang_pool" "$model" "${!set}" "$dir/pool_graph_$set"
      from=1
    done
    # This graph's variants do not come from the adaptation data, so weights for its lattices can be learned there.
    on_top=model_on_graph
    learn train.sh pool_graph_adapt $on_top --method context --realign false
    correct $on_top pool_graph_test pool_graph_corrected
  fi
  if [ "$speaker_graphs" = true ]; then
    "$steps/decode_speakers.sh" "${decoder[@]}" --config "$config" --transform-dir "$(transforms test)" \
      "$dir/model" "$lang" "$model" "$test" "$dir/speaker_graphs"
    correct $on_top speaker_graphs speaker_graphs_corrected
  fi
fi

if [ "$feature_weights" = true ]; then
  systems+=(weighted/decode_test)
  if at_stage 7 "feature weights"; then
    "$steps/weight_features.sh" --config "$config" --data "$adapt" --transform-dir "$(transforms adapt)" \
      "$lang" "$model" "$dir/weighted"
    "$steps/decode_words.sh" "${decoder[@]}" --stage 1 --graph "${graph:-$dir/graph}" --transform-dir "$(transforms test)" \
      "$lang" "$dir/weighted" "$test" "$dir/weighted/decode_test"
  fi
fi

if [ "$verifier" = true ] && [ -n "$train" ]; then
  systems+=(verified)
  if at_stage 8 "word confidences"; then
    [ -n "$alignments" ] || "$steps/align.sh" "${jobs[@]}" --fmllr $fmllr "$train" "$lang" "$model" "$dir/alignments"
    "$steps/train_verifier.sh" "${ours[@]}" --tune-data "$adapt" --tune-decode "$dir/baseline_adapt" \
      "$train" "$lang" "${alignments:-$dir/alignments}" "$dir/verifier"
    "$steps/verify.sh" "${ours[@]}" "$dir/verifier" "$test" "$lang" "$dir/baseline_test" "$dir/verified"
  fi
fi

if [ ! -f "$test/text" ]; then
  echo "$0: $test has no transcripts to score with. The words are in $dir/personalised/text."
elif at_stage 9 "results"; then
  [ "$parts" = true ] || systems=()
  leading=(baseline_test) names=(--name before) shown=(--config "$config" --model "$dir/model")
  if [ -d "$dir/personalised" ]; then
    is_network "$model" || { leading+=(stock) && names+=(--name "stock adaptation"); }
    leading+=(personalised) names+=(--name personalised)
    shown+=(--after "$dir/personalised")
    [ "$parts" = true ] || shown+=(--model "$dir/profile")
  fi
  systems=("${leading[@]}" ${systems[@]+"${systems[@]}"})
  outputs=("${systems[@]/#/$dir/}")
  for system in "${systems[@]}"; do
    case $system in
      corrected_ga | corrected_tabu) shown+=(--tuning "$dir/model_${system#corrected_}") ;;
      weighted/*) is_network "$model" || shown+=(--feature-weights "$dir/weighted") ;;
    esac
  done
  kaldi-ec report "${names[@]}" "${shown[@]}" -- "$test" "$lang" "${outputs[@]}" "$dir/report.html"
  table=$(kaldi-ec score "${names[@]}" --table true --lang "$lang" -- "$test/text" "${outputs[@]}")
  tee "$dir/RESULTS" <<<"$table"
fi
