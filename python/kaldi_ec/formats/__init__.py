"""Readers and writers for the files of Kaldi, OpenFst and Vosk, and for audio and transcripts."""
