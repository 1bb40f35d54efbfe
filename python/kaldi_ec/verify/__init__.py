"""Word confidences, N-best verification and rejection by the subspace method.

The paper fits slopes along time and frequency to each 3 x 3 patch of a 24-channel log mel filter bank, and
takes their DCT. A phone segment is resampled to 10 frames and scaled to unit length. Where it is silent:
- The maximum similarity is the 95th percentile in training.
- The compressed features are the DCT of the time slope plus the DST of the frequency slope.
- Phone scores are averaged, as in its Figure 4. Reranking takes the alpha of equation 4 with the fewest
  tuning errors, and rejection fits its own mix of the two terms.

The score ``full`` departs from it:
- Features lose the speaker's mean and variance, a segment takes in 5 frames on each side, and each
  eigenvector counts by the root of its eigenvalue.
- Each subspace is adapted to the phones of right and of wrong words: first for all the tuning speakers, then
  for each one with 4 utterances or more.
- Reranking weighs both lattice costs, the counts of words and phones, and the subspace scores, for the fewest
  expected errors.
- All weights are fitted on held-out scores, once for new speakers and once for known ones, and shrink to
  defaults when data is short. So confidences of the tuning utterances themselves are too high.

A *command* is a prompt of the grammar that tuning has more than once, if a tenth of the recogniser's close
rivals are such prompts too. The limit on its distance keeps to the rate for the prompts that come nearest,
and then moves half of the way to the true commands.
"""
