run_ec:
  train: data/train
  alignments: exp/mono_ali
  graph: exp/mono/graph
  methods: [wfst, metamodels, extended_metamodels, ga]
