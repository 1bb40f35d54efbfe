"""Kernels give the same results under a numba whose private API has changed."""

import os
import subprocess
import sys

import pytest

HELPER = "from kaldi_ec.jit import inline\n@inline\ndef scaled(x, by):\n    return x * by + {}\n"
KERNELS = """
from helper import scaled
from kaldi_ec.jit import kernel
@kernel
def twice(x):
    return scaled(x, 2)
"""
IMPORTS = "import numba\nfrom numba.core import caching, ccallback, cpu, dispatcher\n"
# Each leaves a numba that works, as a later release would.
CHANGES = {
    "nothing": "",
    "no cache class": "del caching.FunctionCache",
    "another cache constructor": """
class Other(caching.FunctionCache):
    def __init__(self, function, options): ...
caching.FunctionCache = Other
""",
    "another cache key": """
key = caching.Cache._index_key
del caching.Cache._index_key
caching.Cache._load_overload = lambda self, sig, context: (
    (data := self._cache_file.load(key(self, sig, context.codegen()))) and self._impl.rebuild(context, data)
)
def save(self, sig, data):
    self._impl.locator.ensure_cache_path()
    self._cache_file.save(key(self, sig, data.codegen), self._impl.reduce(data))
caching.Cache._save_overload = save
""",
    "no undocumented options": """
for name in ("_nrt", "forceinline", "no_cfunc_wrapper", "no_cpython_wrapper"):
    setattr(cpu.CPUTargetOptions, name, None)
""",
    "another call template": """
template = dispatcher.Dispatcher.get_call_template
dispatcher.Dispatcher.get_call_template = lambda self, context, args, kws: template(self, args, kws)
numba.types.Dispatcher.get_call_type = lambda self, context, args, kws: (
    self.dispatcher.get_call_template(context, args, kws)[0](context).apply(args, kws)
)
""",
    "no compiler": "numba.config.DISABLE_JIT = True",
}


def run(folder, program):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", IMPORTS + program], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("change", CHANGES)
def test_a_kernel_runs_its_helper_s_latest_code(tmp_path, change):
    (tmp_path / "kernels.py").write_text(KERNELS)
    for added in (0, 1):
        (tmp_path / "helper.py").write_text(HELPER.format(added))
        assert run(tmp_path, f"{CHANGES[change]}\nimport kernels; print(kernels.twice(21))") == [
            str(42 + added)
        ]


@pytest.mark.parametrize("change", ["nothing", "no cache class"])
def test_a_second_run_does_not_compile(tmp_path, change):
    (tmp_path / "alone.py").write_text(
        "from kaldi_ec.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    program = f"{CHANGES[change]}\nfrom alone import twice; print(twice(21), twice.stats.cache_hits.total())"
    assert [run(tmp_path, program) for _ in range(2)] == [["42", "0"], ["42", "1"]]
