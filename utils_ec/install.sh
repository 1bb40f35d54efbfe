#!/usr/bin/env bash
# Installs this checkout into its own .venv, unless that is up to date, and prints the venv's bin dir.
# Usage: utils_ec/install.sh [extras]     e.g.: utils_ec/install.sh dev
set -euo pipefail

root=$(cd -P "$(dirname "$0")" && cd .. && pwd)
[ -f "$root/pyproject.toml" ] || { echo "$0: $root is not a checkout of kaldi-ec." >&2 && exit 1; }
stamp=$root/.venv/installed${1:+-$1}
wanted="$root $(cksum <"$root/pyproject.toml")"

if [ ! -f "$stamp" ] || [ "$(cat "$stamp")" != "$wanted" ]; then
  echo "$0: installing into $root/.venv" >&2
  "${PYTHON:-python3}" -m venv "$root/.venv" >&2
  "$root/.venv/bin/python" -m pip install --quiet --editable "$root${1:+[$1]}" >&2
  echo "$wanted" >"$stamp"
fi
# As pip does for a package that is not editable. Without it, every command may compile the source anew.
"$root/.venv/bin/python" -m compileall -q "$root/python" >&2 || true
echo "$root/.venv/bin"
