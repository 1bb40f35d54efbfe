run_ec:
  pool: data/pool
  train: data/train
  alignments: exp/tri3

report:
  note: The bigram has seen all prompts, the test prompts too.
