#!/usr/bin/env bash
# Trains metamodels whose sparse matrices NMF completes from the pool's. It needs --prior.
# Arguments and options are those of train.sh.
exec "$(dirname "$0")/train.sh" --method metamodel --smoothing nmf "$@"
