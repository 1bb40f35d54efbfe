run_ec:
  parts: false   # true also runs each part by itself
  use_kaldi: false   # the embedded recogniser is several times faster here; run.sh also makes a stock decode
  graph: exp/tri3/graph
  tune_graph: false
  pool: data/pool
  train: data/train
  alignments: exp/tri3

report:
  note: The bigram has seen all prompts, the test prompts too.
