"""Compiled kernels on disk: outside the package, and never the reason for a failure.

Numba's own cache lies in the package's folders, which pip then cannot remove, and it raises on a
damaged file or a full disk. Here each compiled signature is one file with a checksum, named by a
digest of all that shaped it. So processes and installations can share the folder with no index.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """What a Numba dispatcher asks before it compiles a function, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        target_context.refresh()
        try:
            stored = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(code).digest():
            return None
        return CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # It holds addresses of this process.
            return
        code = dumps(cres._reduce())
        with suppress(OSError):  # The next process compiles again.
            path = self._path(sig, cres.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{uuid.uuid4().hex}")
            try:
                partial.write_bytes(hashlib.sha256(code).digest() + code)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self._function
        versions = numba.__version__, sys.modules["numpy"].__version__, sys.implementation.cache_tag
        source = _source_digest(function.__module__), function.__qualname__
        settings = tuple(vars(numba.config)[each] for each in ("BOUNDSCHECK", "OPT"))
        key = repr((versions, codegen.magic_tuple(), settings, source, str(signature)))
        digest = hashlib.sha256(key.encode()).hexdigest()[:32]
        return _folder() / f"{function.__name__}-{digest}.kernel"


def _folder() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen, "dss-flexbound")
    return Path(AppDirs("dss-flexbound", appauthor=False).user_cache_dir)


@cache
def _source_digest(module: str) -> str:
    """Of a module's file, and of those of this package from which it takes functions or classes."""
    package, values = module.partition(".")[0], vars(sys.modules[module]).values()
    origins = {module, *(str(getattr(each, "__module__", "")) for each in values)}
    digest = hashlib.sha256(module.encode())
    for name in sorted(each for each in origins if each.partition(".")[0] == package):
        digest.update(Path(str(sys.modules[name].__file__)).read_bytes())
    return digest.hexdigest()
