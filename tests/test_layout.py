"""The package's rows, and what each may know."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "python" / "kaldi_ec"
ROWS = [
    "formats",
    "search scoring",
    "frontend",
    "am",
    "confusion graph",
    "decoder",
    "heldout optimize",
    "jobs",
    "models",
    "data",
    "correct",
    "verify",
    "adapt",
    "report",
    "profile",
    "live",
    "stages",
    "server",
    "cli",
]
ROW = {name: row for row, names in enumerate(ROWS) for name in names.split()}
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE
}


def imports(tree):
    """Dotted names, down to what is imported."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_a_package_imports_only_from_lower_rows_and_never_from_its_own_row():
    wrong = [
        (str(path), name)
        for path, tree in TREES.items()
        for name in imports(tree)
        if name.startswith("kaldi_ec.")
        and (other := name.split(".")[1]) != path.parts[0]
        and ROW.get(other, -1) >= ROW[path.parts[0]]
    ]
    assert {path.parts[0] for path in TREES} == ROW.keys() and not wrong


def test_the_algorithms_below_jobs_open_no_files():
    """graph/optimize.py hands a graph to a process of its own through a scratch file."""
    readers = ("read_", "write_", "require_", "DataDir", "Audio", "Lattices", "MatrixTable", "Path", "shutil")
    wrong = [
        (str(path), name)
        for path, tree in TREES.items()
        if ROW["formats"] < ROW[path.parts[0]] < ROW["jobs"] and path != Path("graph/optimize.py")
        for name in imports(tree)
        if (last := name.split(".")[-1]).startswith(readers) and last != "PathLike"
    ]
    assert not wrong


def test_decoding_and_alignment_know_no_gaussians():
    names = {name for path, tree in TREES.items() if path.parts[0] == "decoder" for name in imports(tree)}
    assert "kaldi_ec.am.protocol.AcousticModel" in names
    assert not [name for name in names if ".gmm." in name or ".likelihoods." in name]
