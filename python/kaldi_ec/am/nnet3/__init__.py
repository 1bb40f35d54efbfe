"""Feed-forward networks of Kaldi's nnet3: TDNN, TDNN-F and CNN-TDNN."""
