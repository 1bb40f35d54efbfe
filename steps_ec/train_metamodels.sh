#!/usr/bin/env bash
# Trains metamodels, by embedded Baum-Welch.
# Arguments and options are those of train.sh.
exec "$(dirname "$0")/train.sh" --method metamodel "$@"
