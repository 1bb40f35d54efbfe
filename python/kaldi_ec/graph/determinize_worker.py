"""Determinizes one FST file in place, as a process of its own.

An FST that cannot be determinized may eat time or memory long before it reaches any number of
states, and only a process can be held to limits on those. The exit status is ``ENOSPC`` if the
result cannot be written.
"""

import contextlib
import errno
import resource
import sys

import kaldifst


def main(path: str, states: int, megabytes: int, seconds: int) -> None:
    for kind, limit in (
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_AS, megabytes << 20),
        (resource.RLIMIT_CPU, seconds),
    ):
        with contextlib.suppress(ValueError, OSError):  # a lower limit is in force already
            resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))
    fst = kaldifst.StdVectorFst.read(path)
    kaldifst.determinize_star(fst, max_states=states, use_log=True)
    if not fst.write(path):
        sys.exit(errno.ENOSPC)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
