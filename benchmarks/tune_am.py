"""tune-am on the digits pack: held-out likelihood, and word errors as real Kaldi decodes the result."""

from functools import partial

from common import cpu_seconds, enter_pack, kaldi, parser, print_table
from kaldi_ec.formats.text import read_yaml
from kaldi_ec.stages.tune_am import tune_am
from recogniser import kaldi_wer


def main() -> None:
    enter_pack(parser(__doc__).parse_args(), "digits")
    rows = []
    for size in (10, 30, 100):
        for search in ("ga", "tabu"):
            paths = {
                "data": f"data/adapt{size}",
                "lang": "data/lang",
                "am": "exp/mono",
                "out_am": "exp/tuned",
            }
            seconds = cpu_seconds(partial(tune_am, **paths, search=search))
            kaldi("rm -rf exp/tuned/graph; utils/mkgraph.sh data/lang exp/tuned exp/tuned/graph")
            kaldi("steps/decode.sh --nj 1 --skip-scoring true exp/tuned/graph data/test exp/tuned/decode")
            summary = read_yaml("exp/tuned/tune_am.yaml")
            wer = kaldi_wer("data/test", "exp/tuned/decode", 12)
            rows.append((size, search, summary["log_likelihood_gain"], summary["accepted"], wer, seconds))
    print("untuned:", kaldi_wer("data/test", "exp/mono/decode_dev", 12))
    print_table(["utterances a speaker", "search", "held-out gain a frame", "accepted", "WER", "CPU s"], rows)


if __name__ == "__main__":
    main()
