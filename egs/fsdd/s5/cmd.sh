# shellcheck shell=bash
# On a cluster, use e.g. "queue.pl --mem 2G" or "slurm.pl --mem 2G".
export train_cmd=run.pl
export decode_cmd=run.pl
