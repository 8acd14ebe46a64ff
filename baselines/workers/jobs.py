"""Running a job here or in a worker. A worker gives a result only if it holds the same code and values as the caller.

The user's code travels by value, as it is in the caller's memory, so a worker never reads it from disk. Fingerprints
show whether it arrived whole, whether a job changed it, and whether the worker's copy of this package is the caller's.
"""

import io
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from threadpoolctl import ThreadpoolController

from baselines.workers.fingerprint import fingerprint, loaded_fingerprints, module_fingerprint
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.user_code import dumps_by_value, is_users_file, users_modules

Job = Callable[[], Any]


class NotPortable(BaseException):
    """Why a job must run in the calling process. It is no `Exception`, so that no job takes it for its own failure."""


class _SentCode(NamedTuple):
    key: str  # new for each call
    name: str
    data: bytes
    fingerprint: str


@dataclass(frozen=True)
class PackedJob:
    data: bytes
    codes: dict[str, _SentCode]
    package: dict[str, str]  # the fingerprints of the caller's modules
    folder: Path
    float_errors: Any  # what NumPy does at an overflow or a NaN
    stateless: bool  # the job must leave the user's code as it found it


class Packer:
    """Pickles the jobs of one call. Each `CallableRef` in them is pickled once, and each worker loads it once."""

    def __init__(self, stateless: bool) -> None:
        self._stateless, self._package, self._modules = stateless, loaded_fingerprints(), users_modules()
        self._sent: dict[tuple[str, int], _SentCode] = {}

    @property
    def has_user_code(self) -> bool:
        return bool(self._sent)

    def pack(self, job: Job) -> PackedJob:
        codes: dict[str, _SentCode] = {}

        def key_of(value: Any) -> str | None:
            if type(value) is not CallableRef:  # a subclass is pickled as a plain one and its other attributes
                return None
            sent = self._send(value)
            return codes.setdefault(sent.key, sent).key

        return PackedJob(self._dumps(job, key_of), codes, self._package, Path.cwd(), np.geterr(), self._stateless)

    def _send(self, code: CallableRef) -> _SentCode:
        identity = code.name, id(code.value)
        if identity not in self._sent:
            self._sent[identity] = _SentCode(uuid4().hex, code.name, self._dumps(code.value), fingerprint(code.value))
        return self._sent[identity]

    def _dumps(self, value: Any, persistent_id: Any = None) -> bytes:
        try:
            return dumps_by_value(value, self._modules, persistent_id)
        except Exception as error:  # an object may refuse to be pickled in any way
            raise NotPortable(f"it cannot be sent to a worker ({error})") from None


def run_in_process(job: Job) -> Any:
    with one_thread():
        return job()


def run_packed(packed: PackedJob) -> Any:
    """In a worker: the job's result, or a `NotPortable`."""
    try:
        with np.errstate(**packed.float_errors), ExitStack() as surroundings:
            if packed.folder.is_dir():  # a cluster's machines may lack it
                surroundings.enter_context(chdir(packed.folder))
            if packed.codes:
                surroundings.enter_context(_NoUserImports())
            job = _unpack(packed)
            _check_package(packed)
            try:
                result = run_in_process(job)
            except Exception as error:
                if packed.codes and packed.stateless:  # the caller repeats it, and gets its error first-hand, if any
                    raise NotPortable(f"it raised {type(error).__name__} in a worker") from None
                raise
            _check_package(packed)  # the job may have imported more of it
            for sent in packed.codes.values():
                if packed.stateless and fingerprint(_load(sent).value) != sent.fingerprint:
                    raise NotPortable(f"{sent.name} keeps a state from call to call, such as a generator or a counter")
            return result
    except NotPortable as reason:
        return reason


@contextmanager
def one_thread() -> Iterator[None]:
    """These matrices and networks gain nothing from more threads, and with one the last digits repeat."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(_thread_pools().limit(limits=1))
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be limited)

    return ThreadpoolController()


def _unpack(packed: PackedJob) -> Job:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: str) -> CallableRef:
            return _load(packed.codes[key])

    try:
        return Unpickler(io.BytesIO(packed.data)).load()
    except Exception as error:
        raise NotPortable(f"a worker cannot load it ({error})") from None


@lru_cache(32)
def _load(sent: _SentCode) -> CallableRef:
    value = pickle.loads(sent.data)
    if fingerprint(value) != sent.fingerprint:
        raise NotPortable(f"{sent.name} does not reach a worker unchanged")
    return CallableRef(sent.name, value)


def _check_package(packed: PackedJob) -> None:
    for name, callers in packed.package.items():
        if name in sys.modules and _own_fingerprint(name) != callers:
            raise NotPortable(f"{name} has been edited, reloaded or patched here; restart Python to use workers again")


@cache
def _own_fingerprint(module_name: str) -> str:
    return module_fingerprint(sys.modules[module_name])


class _NoUserImports:
    """An import hook for this thread. A module of the user's on disk may not be the one that the caller holds."""

    def __enter__(self) -> None:
        self._thread = threading.get_ident()
        sys.meta_path.insert(0, self)

    def __exit__(self, *_: Any) -> None:
        sys.meta_path.remove(self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> None:
        if threading.get_ident() == self._thread:
            finders = (each for each in sys.meta_path if not isinstance(each, _NoUserImports))
            spec = next((found for each in finders if (found := each.find_spec(name, path, target))), None)
            if spec is not None and spec.origin and is_users_file(name, spec.origin):
                raise NotPortable(f"it imports your module {name} while it runs; import that at the top of the file")
