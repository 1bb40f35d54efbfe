run_ec:
  nj: 2
  use_kaldi: false
  pool: data/pool
  train: data/train
  methods: [wfst, metamodels, nmf, extended_metamodels, ga, tabu]

report:
  note: The speech is synthetic. This page says nothing about real speakers.

tune:
  generations: 4   # enough to show it; the chapter has 15
