#!/usr/bin/env bash
# Trains the WFST paper's transducer, with multi-phone rules.
# Arguments and options are those of train.sh.
exec "$(dirname "$0")/train.sh" --method wfst "$@"
