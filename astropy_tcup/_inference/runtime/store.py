"""Keep compiled programs on disk. Any trouble here only means compiling again."""

import hashlib
import os
import platform
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

_MAX_BYTES = 200_000_000
_OURS = re.compile(r"[0-9a-f]{64}\.program(\w+\.part)?")
_PACKAGE = __name__.partition(".")[0]


def program_name(function: Any, tree: Any, types: Any) -> str | None:
    """A digest of all that a program depends on, or None if that is not all ours."""
    try:
        described = (*_describe(function), *_describe_tree(tree), types, _environment())
    except (OSError, TypeError):
        return None
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _describe_tree(tree: Any) -> Iterator[Any]:
    yield len(tree.children())
    yield from _describe(tree.node_data())
    for child in tree.children():
        yield from _describe_tree(child)


def _describe(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        yield [list(_describe(item)) for item in value]
    elif isinstance(value, int | float | str | bytes | None):
        yield value
    elif hasattr(value, "__qualname__"):
        if value.__module__.partition(".")[0] not in (_PACKAGE, "builtins"):
            raise TypeError
        yield f"{value.__module__}.{value.__qualname__}"
    elif hasattr(value, "fingerprint"):
        yield from _describe(value.fingerprint)
    else:
        raise TypeError


@cache
def _environment() -> tuple[Any, ...]:
    """The source too, since a working copy changes under one version."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    if not files:
        raise OSError("The package has no source to tell its versions apart.")
    source = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    libraries = [
        import_module(name).__version__ for name in ("jax", "jaxlib", "numpyro", "numpy")
    ]
    return source, libraries, sys.version, os.environ.get("XLA_FLAGS"), _processor()


def _processor() -> tuple[str, ...]:
    """Its features, or where they cannot be read, the name of this one machine."""
    fields = ("flags", "Features", "model name", "CPU part")
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        first = file.read(16_384).partition("\n\n")[0].splitlines()
        if any(line.startswith(fields[:2]) for line in first):
            return platform.machine(), *(line for line in first if line.startswith(fields))
    return platform.machine(), platform.processor(), platform.node()


def _is_private(status: os.stat_result) -> bool:
    """Windows keeps a user's folders private by other means."""
    if not hasattr(os, "getuid"):
        return True
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not shared


class Store:
    """A folder of programs. Each file is a checksum and then the program."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name
        self._path = folder / f"{name}.program"

    def _checksum(self, program: bytes) -> bytes:
        return hashlib.sha256(self._name.encode() + program).digest()

    def read(self) -> bytes | None:
        """A program is code, so it is read only if nobody else could have written it."""
        with suppress(OSError):
            if not (_is_private(self._folder.stat()) and self._path.is_file()):
                return None
            with self._path.open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                checksum, program = file.read(32), file.read()
            if checksum == self._checksum(program):
                with suppress(OSError):
                    self._path.touch()  # the least recently used go first
                return program
        return None

    def write(self, program: bytes) -> None:
        """The file appears whole or not at all, however many processes write it."""
        with suppress(OSError):
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            if not _is_private(self._folder.stat()):
                return
            handle, partial = tempfile.mkstemp(".part", self._path.name, self._folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(self._checksum(program) + program)
                Path(partial).replace(self._path)
            finally:
                Path(partial).unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        files = []
        for path in self._folder.iterdir():
            if _OURS.fullmatch(path.name):
                with suppress(OSError):  # another process may be trimming too
                    status = path.stat()
                    files.append((status.st_mtime, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            if (total := total + size) > _MAX_BYTES:
                path.unlink(missing_ok=True)
