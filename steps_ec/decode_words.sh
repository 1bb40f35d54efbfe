#!/usr/bin/env bash
# Builds a graph and decodes: with Kaldi's own scripts where they are set up, and otherwise without.
set -euo pipefail

stage=0
nj=1
cmd=
transform_dir=
use_kaldi=auto
fmllr=false
graph=
decoder=steps/decode.sh
config=
num_threads=
# shellcheck disable=SC2034 # taken as by Kaldi's scripts, but nothing is scored here
skip_scoring=true

usage="Usage: $0 [options] <lang-dir> <acoustic-model-dir> <data-dir> <decode-dir>
 e.g.: $0 --transform-dir exp/tri3/decode_test data/lang_ec exp/tri3 data/test exp/tri3/decode_test_graph
Options (others, such as --beam, go to the decoder):
  --nj <n>                 number of parallel jobs
  --cmd <launcher>         e.g. run.pl or 'queue.pl --mem 2G'
  --transform-dir <dir>    the speakers' fMLLR transforms, as in a word decode dir
  --use-kaldi <auto|true|false>   auto: if Kaldi is set up and the data has feats.scp; for a network, with --decoder
  --fmllr <true|false>     estimate the transforms, without transcripts
  --graph <dir>            where the graph is or goes; by default it is not kept
  --decoder <script>       for Kaldi, e.g. steps/nnet3/decode.sh; default: $decoder
  --config <file>          options of the decoder: name=value, as in conf/decode.config, or YAML
  --stage <n>              0: the graph, 1: decoding (needs --graph)"
# shellcheck source=utils_ec/options.sh
. "$(dirname "$0")/../utils_ec/options.sh"
need_args $# 4
lang=$1 model=$2 data=$3 dir=${4%/}
need_files "$lang/L_disambig.fst" "$lang/G.fst" "$model" "$data/utt2spk"
[ "$stage" -le 0 ] || need_files "$graph/HCLG.fst"
if [ ! -f "$model/final.mdl" ] || [ ! -f "$model/tree" ]; then # a zip, or a chain2 dir
  [ "$use_kaldi" != true ] || die "Kaldi's scripts need $model/final.mdl and $model/tree. Give --use-kaldi false."
  use_kaldi=false
elif is_network "$model" && [ "$decoder" = steps/decode.sh ]; then
  [ "$use_kaldi" != true ] || die "$model is a network. Give --decoder steps/nnet3/decode.sh, or --use-kaldi false."
  use_kaldi=false
fi
[ "$fmllr" != true ] || [ -z "$transform_dir" ] || die "--fmllr estimates transforms and --transform-dir reads them. Give only one."
choose_backend "$lang$model$dir$graph$config" "$data"

mkdir -p "$(dirname "$dir")"
work=$(mktemp -d "$(dirname "$dir")/.decode.XXXXXX")
trap 'rm -rf "$work"' EXIT
graph=${graph:-$work/graph}
options=(${cmd:+--cmd "$cmd"} ${config:+--config "$config"} ${extra[@]+"${extra[@]}"})

# Kaldi's scripts talk a lot, and their logs go with $work, so both are shown only if they fail.
quietly() {
  "$@" >"$work/output" 2>&1 && return
  find "$work" -name '*.log' -exec grep -h -m 3 -E 'ERROR|rror:' {} + >>"$work/output" || true
  tail -n 30 "$work/output" >&2
  die "$1 failed; its last words are above."
}

check=() # recognize checks its own output
if $use_kaldi; then
  if [ "$stage" -le 0 ]; then
    [ ! -e "$graph/HCLG.fst" ] || grep -qsx HCLG.fst "$graph/.kaldi-ec" ||
      die "$graph already holds a graph that kaldi-ec did not write. Give another dir, or --stage 1 to use it."
    # mkgraph.sh writes into the lang dir, and skips work whose output looks new enough.
    mkdir "$work/lang"
    find "$lang/" -mindepth 1 -maxdepth 1 ! -name tmp -exec cp -RL {} "$work/lang" \;
    chmod -R u+w "$work/lang"
    loops=0.1
    [ ! -f "$model/frame_subsampling_factor" ] || loops=1.0
    quietly "${launcher[@]}" "$work/mkgraph.log" utils/mkgraph.sh --self-loop-scale $loops "$work/lang" "$model" "$work/made"
    kaldi-ec place-graph -- "$work/made" "$graph"
  fi
  # They also split the data dir in place, and look for the model beside the decode dir.
  kaldi-ec split-data --by-speaker false ${transform_dir:+--transform-dir "$transform_dir"} -- "$data" "$work/data"
  mkdir "$work/model"
  find "$(cd "$model" && pwd)/" -mindepth 1 -maxdepth 1 ! -type d -exec ln -s {} "$work/model" \;
  speakers=$(wc -l <"$work/data/1/spk2utt")
  [ "$fmllr" != true ] || decoder=steps/decode_fmllr.sh
  if [ -n "$config" ] && ! has_settings "$config"; then # Kaldi's scripts cannot read YAML
    listed=$(kaldi-ec script-options --command recognize -- "$config")
    options=()
    while IFS='=' read -r name value; do [ -z "$value" ] || options+=("$name" "$value"); done <<<"$listed"
    options+=(${cmd:+--cmd "$cmd"} ${extra[@]+"${extra[@]}"})
  fi
  [ -z "$transform_dir" ] || options+=(--transform-dir "$work/data/transforms")
  [ -z "$num_threads" ] || options+=(--num-threads "$num_threads")
  check=(--data "$data")
  quietly "$decoder" --nj $((nj < speakers ? nj : speakers)) --skip-scoring true \
    ${options[@]+"${options[@]}"} "$graph" "$work/data/1" "$work/model/decode"
else
  [ "$stage" -gt 0 ] || "$(dirname "$0")/make_graph.sh" "$lang" "$model" "$graph"
  "$(dirname "$0")/recognize.sh" --nj "$nj" --fmllr "$fmllr" --transform-dir "$transform_dir" \
    ${options[@]+"${options[@]}"} "$graph" "$model" "$data" "$work/model/decode"
fi
kaldi-ec merge-decodes ${check[@]+"${check[@]}"} -- "$work/model/decode" "$dir"
