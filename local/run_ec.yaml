# Settings of local/run_ec.sh. The command line overrides them.
run_ec:
  nj: 2
  cmd:                   # a Kaldi launcher, e.g. "queue.pl --mem 2G"; local processes if empty
  use_kaldi: auto        # build graphs and decode with Kaldi: true, false, or auto (if it is set up)
  pool:                  # data dir of other speakers like yours, with transcripts
  train:                 # data dir that the acoustic model was trained on; the verifier needs it
  alignments:            # its alignments; made if not given
  graph:                 # the model's graph dir; made if not given
  parts: true            # also run each part by itself, as set below; false stops at the first three rows
  methods: []            # also try: wfst, metamodels, extended_metamodels, nmf (needs a pool), ga, tabu
  tune_graph: true       # check the pool's graph on the adaptation data: four more graphs and decodes
  speaker_graphs: true   # a graph for each speaker: slow with many speakers or a large grammar
  feature_weights: true
  verifier: true

# A section named after a kaldi-ec command sets that command's options.
train:
  # lm-weight: 15        # the LM weight that you score at, if you know it
decode:
  # beam: 9.5
make-lang:
  # growth: 2.5
verify:
  # false-accept: 0.05
