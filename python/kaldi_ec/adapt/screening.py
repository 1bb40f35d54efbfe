"""Why a recording cannot be learned from. Each reason follows the words "the recording is"."""

UNLIKE = "unlike its transcript"
UNALIGNABLE = "too short for its transcript, or that has no word of the lexicon"
FEWEST = 3  # of a speaker's recordings, for their median misfit to mean something
