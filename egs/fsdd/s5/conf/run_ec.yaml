run_ec:
  parts: false   # true also runs each part by itself, and the papers' methods
  train: data/train
  alignments: exp/mono_ali
  graph: exp/mono/graph
  methods: [wfst, metamodels, extended_metamodels, ga]
