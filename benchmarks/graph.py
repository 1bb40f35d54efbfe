"""Confusions in the graph on `ocean`, through stock mkgraph.sh and decode.sh at the pack's beams."""

from pathlib import Path

import kaldi_ec
from common import enter_pack, kaldi, parser, print_table
from protocols import HALVES, LANG, OCEAN, joined

DECODING = "--use-kaldi true --nj 2 --beam 12 --max-active 3000 --transform-dir exp/tri3/decode_dev"


def once(out: str, command: str) -> str:
    if not Path(out, "num_jobs").exists():
        kaldi(f"{command} {out}")
    return out


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--skip-speakers", action="store_true", help="leave out the 94 speaker graphs")
    arguments = options.parse_args()
    enter_pack(arguments, "ocean")
    kaldi_ec.make_lang(OCEAN.prior(), LANG, "ec/lang_pool")
    pool = once(
        "exp/tri3/pool_graph",
        f"steps_ec/decode_words.sh {DECODING} --graph ec/graph ec/lang_pool exp/tri3 data/dev",
    )
    growth = Path("ec/graph/HCLG.fst").stat().st_size / Path("exp/tri3/graph/HCLG.fst").stat().st_size
    print(f"The pool's graph is {growth:.2f} times the size of the baseline's.\n")

    # Weights for lattices of such graphs are learned on the pool's graph, which has seen neither half.
    models = [
        OCEAN.train(adapt, f"ec/graph_model_{n}", first_pass=pool) for n, (adapt, _) in enumerate(HALVES)
    ]

    def on_top(name: str, decodes: list[str]) -> str:
        parts = [
            OCEAN.decode(model, test, f"ec/{name}_{n}", first_pass=decode)
            for n, (model, (_, test), decode) in enumerate(zip(models, HALVES, decodes))
        ]
        return joined(parts, f"ec/{name}.txt")

    systems = {"Kaldi": "exp/tri3/decode_dev", "the pool's graph": pool}
    systems["the pool's graph, and the combination"] = on_top("on_pool", [pool, pool])
    if not arguments.skip_speakers:
        own = [
            once(
                f"exp/tri3/own_graphs_{n}",
                f"steps_ec/decode_speakers.sh --stage 1 {DECODING} {model} {LANG} exp/tri3 {test}",
            )
            for n, (model, (_, test)) in enumerate(zip(models, HALVES))
        ]
        kaldi(f"kaldi-ec merge-decodes {' '.join(own)} exp/tri3/own_graphs")
        systems |= {
            "each speaker's graph": "exp/tri3/own_graphs",
            "each speaker's graph, and the combination": on_top("on_own", own),
        }
    scores = kaldi_ec.score("data/dev/text", *systems.values(), lang=LANG, lm_weight=OCEAN.lm_weight)
    rows = [
        (name, s.wer, f"{s.comparison.p_value:.1g}" if s.comparison else "")
        for name, s in zip(systems, scores)
    ]
    print_table(("system", "WER", "p"), rows)


if __name__ == "__main__":
    main()
