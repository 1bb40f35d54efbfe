#!/usr/bin/env bash
# Trains extended metamodels, with insertion contexts.
# Arguments and options are those of train.sh.
exec "$(dirname "$0")/train.sh" --method extended "$@"
