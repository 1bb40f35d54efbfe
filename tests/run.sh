#!/usr/bin/env bash
# Installs what the tests need and runs them. Arguments go to pytest.
set -euo pipefail

cd "$(dirname "$0")/.."
bin=$(utils_ec/install.sh dev)
PATH=$bin:$PATH OPENBLAS_NUM_THREADS=1 exec python -m pytest --quiet --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
