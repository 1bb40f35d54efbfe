# shellcheck shell=bash
# Sourced by the path.sh of the recipes in egs: puts Kaldi and kaldi-ec on PATH, and links Kaldi's scripts.

if [ ! -x "${KALDI_ROOT:-}/src/gmmbin/gmm-est" ]; then
  echo "$0: this recipe trains with Kaldi. Set KALDI_ROOT to a built checkout." >&2
  exit 1
fi
for folder in steps utils; do
  [ -e $folder ] || ln -sfn "$KALDI_ROOT/egs/wsj/s5/$folder" $folder
done
for folder in "$KALDI_ROOT"/src/*bin "$KALDI_ROOT/tools/openfst/bin" "$PWD/utils"; do
  [[ :$PATH: == *:"$folder":* ]] || PATH=$folder:$PATH
done
command -v kaldi-ec >/dev/null || PATH=$(utils_ec/install.sh):$PATH
export PATH LC_ALL=C
