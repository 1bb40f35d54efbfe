"""The transition model at the head of any ``final.mdl``: GMM, nnet3 or chain."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.objects import ObjectReader, ObjectWriter
from kaldi_ec.formats.options import options_by_name
from kaldi_ec.formats.text import parse_number, read_rows, read_text, require_file

MAX_ID = 10_000_000  # of a phone or a pdf


@dataclass(frozen=True)
class HmmState:
    """A state of a topology entry. Its pdf-classes are -1 if it is non-emitting."""

    forward_class: int
    self_loop_class: int
    transitions: tuple[tuple[int, float], ...]  # (destination state, probability)


@dataclass(frozen=True)
class TransitionModel:
    """Kaldi's TransitionModel.

    ``phone``, ``pdf`` and the other array properties are indexed by transition-id, so entry 0 is unused.
    """

    topology: dict[int, tuple[HmmState, ...]]
    tuples: np.ndarray  # a row for each transition-state: phone, HMM state, forward pdf, self-loop pdf
    log_probs: np.ndarray

    @cached_property
    def _table(self) -> np.ndarray:
        """Rows by transition-id: transition-state, phone, HMM state, target state, pdf, and is-final."""
        rows = [(0, 0, 0, -1, 0, 0)]
        for index, (phone, state, forward_pdf, loop_pdf) in enumerate(self.tuples.tolist(), 1):
            states = self.topology[phone]
            for target, _ in states[state].transitions:
                pdf = loop_pdf if target == state else forward_pdf
                rows.append((index, phone, state, target, pdf, target == len(states) - 1))
        return np.ascontiguousarray(np.array(rows, np.int32).T)

    @property
    def num_ids(self) -> int:
        return len(self.log_probs) - 1

    @property
    def num_pdfs(self) -> int:
        return int(self.tuples[:, 2:].max()) + 1

    @cached_property
    def is_chain(self) -> bool:
        """Whether some state has different forward and self-loop pdfs, as in the chain topology."""
        return bool((self.tuples[:, 2] != self.tuples[:, 3]).any())

    @property
    def transition_state(self) -> np.ndarray:
        """Transition-states count from 1, as in Kaldi, so state ``s`` is ``tuples[s - 1]``."""
        return self._table[0]

    @property
    def phone(self) -> np.ndarray:
        return self._table[1]

    @property
    def hmm_state(self) -> np.ndarray:
        return self._table[2]

    @property
    def target_state(self) -> np.ndarray:
        return self._table[3]

    @property
    def pdf(self) -> np.ndarray:
        return self._table[4]

    @cached_property
    def is_self_loop(self) -> np.ndarray:
        return self.hmm_state == self.target_state

    @cached_property
    def is_final(self) -> np.ndarray:
        """True for the one transition that leaves a phone."""
        return self._table[5].astype(bool)

    @cached_property
    def first_id(self) -> dict[tuple[int, ...], int]:
        """The first transition-id of each row of ``tuples``."""
        starts = np.searchsorted(self.transition_state, np.arange(1, len(self.tuples) + 1))
        return dict(zip(map(tuple, self.tuples.tolist()), starts.tolist()))

    @cached_property
    def self_loop(self) -> np.ndarray:
        """The self-loop of the same transition-state, or 0 if it has none."""
        loops = np.zeros(len(self.tuples) + 1, np.int32)
        loops[self.transition_state[self.is_self_loop]] = np.flatnonzero(self.is_self_loop)
        return loops[self.transition_state]

    @cached_property
    def non_self_loop_log_probs(self) -> np.ndarray:
        """The log-probability of not taking the transition-state's self-loop (Kaldi's non-self-loop prob)."""
        stay = np.where(self.self_loop > 0, np.exp(self.log_probs.astype(np.float64))[self.self_loop], 0.0)
        return np.log(np.maximum(1 - stay, 1e-10))

    def check_ids(self, tids: np.ndarray, source: PathLike) -> None:
        """Raises an error that names the file ``source`` if ``tids`` are not all this model's."""
        if len(tids) and not 1 <= tids.min() <= tids.max() <= self.num_ids:
            problem = f"has transition-ids up to {tids.max()}, and the model has {self.num_ids}"
            raise bad_file(source, problem, "Give the model that it was made with, with --model")

    def segments(self, tids: np.ndarray) -> np.ndarray:
        """A row (phone, first frame, frames) for each phone of an alignment, reordered or not."""
        if not len(tids):
            return np.zeros((0, 3), np.int64)
        # In a reordered alignment a state's self-loops follow the transition that leaves it.
        state = self.transition_state[tids]
        loop = self.is_self_loop[tids]
        changes = np.append(state[1:] != state[:-1], True)
        reordered = bool((changes & loop).any())
        ends = np.flatnonzero(self.is_final[tids]) + 1
        if reordered:
            moves = np.append(np.flatnonzero(~loop), len(tids))
            ends = moves[np.searchsorted(moves, ends)]
        starts = np.union1d([0], ends[ends < len(tids)])
        return np.stack([self.phone[tids[starts]], starts, np.diff(starts, append=len(tids))], axis=1)


def _binary_topology(reader: ObjectReader) -> dict[int, tuple[HmmState, ...]]:
    phones = reader.integers()
    entry_of = reader.integers()
    size = reader.integer()
    two_classes = size == -1  # Kaldi's mark for separate forward and self-loop pdf-classes
    entries = []
    for _ in range(reader.count() if two_classes else size):
        states = []
        for _ in range(reader.count()):
            forward = reader.integer()
            loop = reader.integer() if two_classes else forward
            arcs = tuple((reader.integer(), reader.real()) for _ in range(reader.count()))
            states.append(HmmState(forward, loop, arcs))
        entries.append(tuple(states))
    reader.expect("</Topology>")
    if not all(0 < p < len(entry_of) and 0 <= entry_of[p] < len(entries) for p in phones):
        raise reader.error("a phone has no topology")
    return {phone: entries[entry_of[phone]] for phone in sorted(phones.tolist(), key=entry_of.__getitem__)}


def _text_topology(reader: ObjectReader) -> dict[int, tuple[HmmState, ...]]:
    topology: dict[int, tuple[HmmState, ...]] = {}
    while reader.expect("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        reader.expect("<ForPhones>")
        phones = []
        states = []
        while reader.peek() != "</ForPhones>":
            phones.append(reader.integer())
        reader.token()
        while reader.expect("<State>", "</TopologyEntry>") == "<State>":
            reader.integer()
            forward = loop = -1
            if reader.peek() in ("<PdfClass>", "<ForwardPdfClass>"):
                two_classes = reader.token() == "<ForwardPdfClass>"
                forward = loop = reader.integer()
                if two_classes:
                    reader.expect("<SelfLoopPdfClass>")
                    loop = reader.integer()
            arcs = []
            while reader.expect("<Transition>", "</State>") == "<Transition>":
                arcs.append((reader.integer(), reader.real()))
            states.append(HmmState(forward, loop, tuple(arcs)))
        topology.update(dict.fromkeys(phones, tuple(states)))
    return topology


def parse_topology(reader: ObjectReader) -> dict[int, tuple[HmmState, ...]]:
    reader.expect("<Topology>")
    topology = _binary_topology(reader) if reader.binary else _text_topology(reader)
    if not all(0 < phone <= MAX_ID for phone in topology):
        raise reader.error("a phone is out of range")
    for states in set(topology.values()):
        if len(states) < 2 or not all(0 <= p <= 1.01 for state in states for _, p in state.transitions):
            raise reader.error("a topology entry is corrupt")
        if not all(0 <= target < len(states) for state in states for target, _ in state.transitions):
            raise reader.error("a transition leaves the topology")
    return topology


def parse_transition_model(reader: ObjectReader) -> TransitionModel:
    """Read a transition model, leaving the reader at the acoustic model that follows."""
    reader.expect("<TransitionModel>")
    topology = parse_topology(reader)
    kind = reader.expect("<Triples>", "<Tuples>")
    rows = reader.integer_rows(reader.count(), 4 if kind == "<Tuples>" else 3).take([0, 1, 2, -1], axis=1)
    num_ids = 0
    for phone, state, pdf, loop_pdf in rows.tolist():
        has_valid_pdfs = 0 <= pdf <= MAX_ID and 0 <= loop_pdf <= MAX_ID
        if not 0 <= state < len(topology.get(phone, ())) or not has_valid_pdfs:
            raise reader.error("a transition-state is not in the topology")
        num_ids += len(topology[phone][state].transitions)
    reader.expect("</Triples>", "</Tuples>")
    reader.expect("<LogProbs>")
    log_probs = reader.vector()
    reader.expect("</LogProbs>")
    reader.expect("</TransitionModel>")
    if not len(rows) or len(log_probs) != num_ids + 1 or not (log_probs < 50).all():
        raise reader.error("the probabilities do not fit the transitions")
    return TransitionModel(topology, rows, log_probs)


def _has_two_classes(topology: dict[int, tuple[HmmState, ...]]) -> bool:
    return any(state.forward_class != state.self_loop_class for entry in topology.values() for state in entry)


def _put_topology(writer: ObjectWriter, topology: dict[int, tuple[HmmState, ...]]) -> None:
    entries: dict[int, list[int]] = {}  # by identity, so that equal entries stay apart as they were read
    for phone, states in topology.items():
        entries.setdefault(id(states), []).append(phone)
    two_classes = _has_two_classes(topology)
    writer.tokens("<Topology>")
    if writer.binary:
        entry_of = np.full(max(topology) + 1, -1)
        for index, phones in enumerate(entries.values()):
            entry_of[phones] = index
        for values in (np.array(sorted(topology)), entry_of):
            writer.integer(len(values))
            writer.data += values.astype("<i4").tobytes()
        if two_classes:
            writer.integer(-1)
        writer.integer(len(entries))
    for phones in entries.values():
        if writer.binary:
            _put_binary_entry(writer, topology[phones[0]], two_classes)
        else:
            _put_text_entry(writer, phones, topology[phones[0]], two_classes)
    writer.tokens("</Topology>")


def _put_binary_entry(writer: ObjectWriter, states: tuple[HmmState, ...], two_classes: bool) -> None:
    writer.integer(len(states))
    for state in states:
        writer.integer(state.forward_class)
        if two_classes:
            writer.integer(state.self_loop_class)
        writer.integer(len(state.transitions))
        for target, probability in state.transitions:
            writer.integer(target)
            writer.real(probability)


def _put_text_entry(
    writer: ObjectWriter, phones: list[int], states: tuple[HmmState, ...], two_classes: bool
) -> None:
    writer.tokens("\n<TopologyEntry>", "<ForPhones>", *map(str, phones), "</ForPhones>")
    for index, state in enumerate(states):
        writer.tokens(f"\n<State> {index}")
        if state.forward_class >= 0 and two_classes:
            writer.tokens(
                f"<ForwardPdfClass> {state.forward_class} <SelfLoopPdfClass> {state.self_loop_class}"
            )
        elif state.forward_class >= 0:
            writer.tokens(f"<PdfClass> {state.forward_class}")
        writer.tokens(*(f"<Transition> {target} {p:.9g}" for target, p in state.transitions), "</State>")
    writer.tokens("\n</TopologyEntry>")


def write_transition_model(writer: ObjectWriter, model: TransitionModel) -> None:
    writer.tokens("<TransitionModel>")
    _put_topology(writer, model.topology)
    is_hmm = not _has_two_classes(model.topology)
    kind = "Triples" if is_hmm else "Tuples"
    writer.tokens(f"<{kind}>")
    writer.integer(len(model.tuples))
    for row in model.tuples[:, : 3 if is_hmm else 4].tolist():
        writer.newline()
        writer.integer(*row)
    writer.tokens(f"</{kind}>", "<LogProbs>")
    writer.vector(model.log_probs)
    writer.tokens("</LogProbs>", "</TransitionModel>")
    writer.newline()


def read_transition_model(path: PathLike) -> TransitionModel:
    return parse_transition_model(ObjectReader(path, "Kaldi model"))


def model_file(decode_dir: PathLike, model: PathLike | None = None) -> Path:
    """The model of a decode dir: ``--model`` (a file or a model dir), or else the one in its parent."""
    if model is not None:
        return require_file(Path(model) / "final.mdl" if Path(model).is_dir() else model)
    parents = [Path(decode_dir).absolute().parent, Path(decode_dir).resolve().parent]
    found = [parent for parent in parents if (parent / "final.mdl").exists()]
    fix = "A decode dir's model is in its parent; name another with --model"
    return require_file((found or parents)[0] / "final.mdl", fix)


def chain2_info(model_dir: Path) -> dict[str, list[str]]:
    """The settings of a dir from ``steps/chain2``, by name. Empty for any other."""
    path = model_dir / "init/info.txt"
    return {name: values for _, (name, *values) in read_rows(path)} if path.is_file() else {}


def stated_subsampling(model_dir: Path) -> int | None:
    """The frame subsampling factor in its own file, in a chain2 dir's settings, or in ``online.conf``."""
    path = model_dir / "frame_subsampling_factor"
    for line, fields in read_rows(path) if path.exists() else ():
        return max(1, int(parse_number(fields[0], path, line)))
    if values := chain2_info(model_dir).get("frame_subsampling_factor"):
        return max(1, int(parse_number(values[0], model_dir / "init/info.txt", 0)))
    if option := options_by_name(model_dir / "conf/online.conf").get("frame-subsampling-factor"):
        return max(1, int(parse_number(option.value, option.path, option.line)))
    return None


def frame_subsampling(model_dir: Path) -> int:
    """Feature frames for each frame of a lattice: 3 for most chain models, otherwise 1."""
    return stated_subsampling(model_dir) or 1


def lattice_frame_seconds(model_dir: Path, data_dir: Path) -> float:
    """The length in seconds of a frame of a lattice or an alignment.

    It comes from a ``frame_shift`` file, or else from the feature config, or else from Kaldi's 10 ms. As in
    Kaldi's get_ctm_conf.sh, a ``frame_shift`` beside the model already includes any subsampling.
    """
    for folder, frames in ((model_dir, 1), (data_dir, frame_subsampling(model_dir))):
        path = folder / "frame_shift"
        for line, fields in read_rows(path) if path.exists() else ():
            seconds = parse_number(fields[0], path, line)
            if not 1e-3 <= seconds <= 1:
                raise bad_file(path, f"{fields[0]} is no frame shift", "Give it in seconds, like 0.01", line)
            return seconds * frames
    configs = [model_dir / "mfcc.conf", model_dir / "fbank.conf"]
    configs += [each / "conf/mfcc.conf" for each in (data_dir, *model_dir.absolute().parents[1:2])]
    options = next((re.sub("#.*", "", read_text(path)) for path in configs if path.is_file()), "")
    stated = re.findall(r"--frame[-_]shift=([1-9][0-9]*\.?[0-9]*)", options)
    milliseconds = float(stated[-1]) if stated else 10.0
    return milliseconds / 1000 * frame_subsampling(model_dir)
