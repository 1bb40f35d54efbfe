"""Confusions in the graph on `ocean`, through stock mkgraph.sh and decode.sh at the pack's beams."""

from pathlib import Path

import kaldi_ec
from common import enter_pack, kaldi, parser, print_table
from protocols import HALVES, LANG, OCEAN, joined

DECODING = "--nj 2 --beam 12 --max-active 3000 --transform-dir exp/tri3/decode_dev"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--skip-speakers", action="store_true", help="leave out the speakers' own graphs")
    arguments = options.parse_args()
    enter_pack(arguments, "ocean")
    stock = f"steps_ec/decode_words.sh --use-kaldi true {DECODING} --graph ec/graph"
    kaldi_ec.make_lang(OCEAN.prior(), LANG, "ec/lang_pool")
    kaldi(f"{stock} ec/lang_pool exp/tri3 data/dev {(pool := 'exp/tri3/pool_graph')}")
    growth = Path("ec/graph/HCLG.fst").stat().st_size / Path("exp/tri3/graph/HCLG.fst").stat().st_size
    print(f"The pool's graph is {growth:.2f} times the size of the baseline's.\n")

    # Weights for lattices of such graphs are learned on the pool's graph, which has seen neither half.
    training = {"method": "context", "transform_dir": "exp/tri3/decode_dev"}
    models = [
        OCEAN.train(adapt, f"ec/graph_model_{n}", first_pass=pool, **training)
        for n, (adapt, _) in enumerate(HALVES)
    ]

    def on_top(half: int, decode: str) -> str:
        return OCEAN.decode(models[half], HALVES[half][1], f"{decode}_ec{half}", first_pass=decode)

    baseline, corrected = "exp/tri3/decode_dev", joined([on_top(0, pool), on_top(1, pool)], "ec/on_pool.txt")
    systems = {"Kaldi": baseline, "the pool's graph": pool, "the pool's graph, then `decode`": corrected}
    show("data/dev", systems)
    if not arguments.skip_speakers:
        # With 47 graphs to build and search, this uses the embedded recogniser, and one half.
        test = HALVES[0][1]
        command = (
            f"steps_ec/decode_speakers.sh --stage 1 --use-kaldi false {DECODING} {models[0]} {LANG} exp/tri3"
        )
        kaldi(f"{command} {test} {(own := 'exp/tri3/own_graphs')}")
        show(
            test,
            systems | {"each speaker's graph": own, "each speaker's graph, then `decode`": on_top(0, own)},
        )


def show(data: str, systems: dict[str, str]) -> None:
    scores = kaldi_ec.score(data, *systems.values(), lang=LANG, lm_weight=OCEAN.lm_weight)
    rows = [
        (name, s.wer, f"{s.comparison.p_value:.1g}" if s.comparison else "")
        for name, s in zip(systems, scores)
    ]
    print_table((data, "WER", "p"), rows)


if __name__ == "__main__":
    main()
