"""``kaldi-ec serve``: the page, and the protocols of vosk-server and Wyoming."""
