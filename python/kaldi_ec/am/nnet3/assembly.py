"""Makes a network from the nodes and components of a file, and checks that they fit together."""

from graphlib import CycleError, TopologicalSorter

from kaldi_ec.am.nnet3.components import LAYERS, MAX_OFFSET, UnsupportedError, require
from kaldi_ec.am.nnet3.descriptors import IVECTOR, parse_descriptor
from kaldi_ec.am.nnet3.layers import Columns, Layer
from kaldi_ec.am.nnet3.network import INPUT, OUTPUT, Network, Node
from kaldi_ec.formats.nnet3 import NnetFile, NodeLine


def _reads(line: NodeLine) -> str:
    return line.settings["input-node" if line.kind == "dim-range-node" else "input"]


def _order(lines: dict[str, NodeLine], file: NnetFile) -> list[str]:
    """The nodes that the output needs, in topological order and without the inputs.

    Raises UnsupportedError, which names every unsupported part that it met.
    """
    sources: dict[str, list[str]] = {}
    waiting = [OUTPUT]
    unsupported = []
    while waiting:
        name = waiting.pop()
        line = lines[name]
        if name in sources or line.kind == "input-node":
            continue
        if line.kind == "component-node":
            kind = file.components[line.settings["component"]].kind
            if kind not in LAYERS:
                unsupported.append(kind)
        try:
            sources[name] = [term.node for part in parse_descriptor(_reads(line)) for term in part]
        except UnsupportedError as error:
            sources[name] = []
            unsupported.append(str(error))
        waiting += sources[name]
    if unsupported:
        raise UnsupportedError(" and a ".join(dict.fromkeys(unsupported)))
    try:
        return [name for name in TopologicalSorter(sources).static_order() if name in sources]
    except CycleError:
        raise UnsupportedError("recurrent connection") from None


def _layer(line: NodeLine, file: NnetFile, width: int) -> Layer:
    if line.kind == "component-node":
        component = file.components[line.settings["component"]]
        return LAYERS[component.kind](component)
    if line.kind == "dim-range-node":
        first = int(line.settings["dim-offset"])
        count = int(line.settings["dim"])
        require(0 <= first < first + count <= width)
        return Columns(width, first, count)
    require(line.kind == "output-node", "it is of no known kind")
    return Layer(width)


def assemble(file: NnetFile) -> Network:
    """The network of an nnet3 file. Raises UnsupportedError, or ValueError if the file is corrupt."""
    nodes = []
    layers = {}
    try:
        lines = {line.settings["name"]: line for line in file.nodes}
        widths = {
            name: int(line.settings["dim"]) for name, line in lines.items() if line.kind == "input-node"
        }
        if others := widths.keys() - {INPUT, IVECTOR}:
            raise UnsupportedError(f"third input, {min(others)[:30]!a}")
        dims = widths[INPUT], widths.get(IVECTOR, 0)
        require(all(0 < width <= 100_000 for width in widths.values()), "an input has no dimension")
        for name in _order(lines, file):
            line = lines[name]
            reads = parse_descriptor(_reads(lines[name]))
            sizes = [{widths[term.node] for term in part} for part in reads]
            try:
                width = sum(map(max, sizes))
                layer = _layer(line, file, width)
                require(layer.inputs == width and all(len(each) == 1 for each in sizes))
            except ValueError as error:
                raise ValueError(f"the node {name[:50]!a}: {error}") from None
            key = line.settings.get("component", f"node {name}")
            layers[key] = layer
            widths[name] = layer.outputs
            spliced = [
                [t._replace(offset=t.offset + at) for t in part] for at in layer.times for part in reads
            ]
            nodes.append(Node(name, key, spliced))
    except KeyError as error:
        raise ValueError(f"it lacks {str(error.args[0])[:50]!a}") from None
    require(nodes, "it has no output")
    network = Network(tuple(nodes), layers, *dims)
    context = network.times(range(1)).get(INPUT, range(0))
    require(0 < len(context) <= MAX_OFFSET, "its context is out of range")
    return network
