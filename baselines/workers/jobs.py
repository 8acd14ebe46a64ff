"""One job's way to a worker: `Packer.pack` pickles it in the calling process, and `run_packed` runs it in the worker.

A job is a function without arguments. The user's code in it travels by value, as it is in the caller's memory, because
its file may have been edited since. Wherever a worker might give another result than the caller would, `NotPortable`
is raised, and the pool then runs the job in the calling process.
"""

import io
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from threadpoolctl import ThreadpoolController

from baselines.workers.fingerprint import fingerprint
from baselines.workers.package_changes import files_fingerprint
from jcsmc_gym.config.callable_ref import CallableRef
from jcsmc_gym.user_code import dumps_by_value, is_users_file, users_modules

Job = Callable[[], Any]


class NotPortable(BaseException):
    """The reason why a job must run in the calling process.

    It is not an `Exception`, so that a job which catches its own errors does not catch this too.
    """


class PackedCode(NamedTuple):
    """One function, class or object of the user's, pickled by value."""

    key: str  # stands for it in the pickles of the jobs; it is new for each `Packer`, so no worker reuses an old copy
    name: str
    pickled: bytes
    fingerprint: str  # as it is in the calling process


@dataclass(frozen=True)
class PackedJob:
    """A pickled job, with what a worker needs to run it as the calling process would."""

    pickled: bytes
    user_code: dict[str, PackedCode]  # by key
    repeatable: bool  # the caller may run the job again, so the job must leave the user's code as it found it
    package_files: str  # the caller's `files_fingerprint`
    working_folder: Path
    numpy_error_state: Any  # what NumPy does at an overflow or a NaN, from `np.geterr`


class Packer:
    """Pickles a list of jobs in the calling process.

    The jobs hold the user's code as `CallableRef`s. That code may be large, so it is pickled only once, and
    those bytes go with each job. A job's own pickle holds just a key in their place.
    """

    def __init__(self, repeatable: bool) -> None:
        self._repeatable = repeatable
        self._users_modules = users_modules()
        self._packed_code: dict[tuple[str, int], PackedCode] = {}

    def pack(self, job: Job) -> PackedJob:
        """Return the job in the form that `run_packed` takes."""
        user_code: dict[str, PackedCode] = {}

        def key_if_user_code(value: object) -> str | None:
            if type(value) is not CallableRef:  # `ExtensionRef.__reduce__` gives a plain one for its code
                return None
            code = self._pack_code(value)
            user_code[code.key] = code
            return code.key

        pickled = self._pickle(job, persistent_id=key_if_user_code)
        return PackedJob(
            pickled=pickled,
            user_code=user_code,
            repeatable=self._repeatable,
            package_files=files_fingerprint(),
            working_folder=Path.cwd(),
            numpy_error_state=np.geterr(),
        )

    def _pack_code(self, ref: CallableRef) -> PackedCode:
        identity = (ref.name, id(ref.value))
        if identity not in self._packed_code:
            pickled = self._pickle(ref.value)
            self._packed_code[identity] = PackedCode(uuid4().hex, ref.name, pickled, fingerprint(ref.value))
        return self._packed_code[identity]

    def _pickle(self, value: object, persistent_id: Callable[[object], str | None] | None = None) -> bytes:
        try:
            return dumps_by_value(value, self._users_modules, persistent_id)
        except Exception as error:  # an object may refuse to be pickled in any way
            raise NotPortable(f"it cannot be sent to a worker ({error})") from None


def run_packed(packed: PackedJob) -> Any:
    """Run a job in a worker, and return its result or a `NotPortable`, which the pool raises in the caller."""
    try:
        if packed.package_files != files_fingerprint():
            raise NotPortable("a worker has another version of this package's files")
        with _as_in_the_caller(packed):
            user_code = {key: _load_code(code) for key, code in packed.user_code.items()}
            job = _unpack(packed, user_code)
            if packed.repeatable:
                return _run_repeatable(job, packed, user_code)
            return run_in_process(job)
    except NotPortable as reason:
        return reason


def run_in_process(job: Job) -> Any:
    """Run a job in this process, on one thread."""
    with one_thread():
        return job()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and torch to one thread. More would gain nothing here, and would change the last digits."""
    with ExitStack() as stack:
        torch = sys.modules.get("torch")
        if torch is not None:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(_thread_pools().limit(limits=1))
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be limited)

    return ThreadpoolController()


@contextmanager
def _as_in_the_caller(packed: PackedJob) -> Iterator[None]:
    """Take on the caller's working folder and NumPy settings, and keep the user's files on disk from being imported."""
    with ExitStack() as stack:
        stack.enter_context(np.errstate(**packed.numpy_error_state))
        if packed.working_folder.is_dir():  # a cluster's machines may lack it
            stack.enter_context(chdir(packed.working_folder))
        if packed.user_code:
            stack.enter_context(_NoUserImports())
        yield


def _unpack(packed: PackedJob, user_code: dict[str, CallableRef]) -> Job:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: str) -> CallableRef:
            return user_code[key]

    try:
        return Unpickler(io.BytesIO(packed.pickled)).load()
    except Exception as error:
        raise NotPortable(f"a worker cannot load it ({error})") from None


@lru_cache(32)
def _load_code(code: PackedCode) -> CallableRef:
    """Return this worker's copy of the user's code, which all its jobs share."""
    try:
        value = pickle.loads(code.pickled)
    except Exception as error:
        raise NotPortable(f"a worker cannot load it ({error})") from None
    if fingerprint(value) != code.fingerprint:
        raise NotPortable(f"{code.name} does not reach a worker unchanged")
    return CallableRef(code.name, value)


def _run_repeatable(job: Job, packed: PackedJob, user_code: dict[str, CallableRef]) -> Any:
    """Run a job, and hand it back to the caller if it fails or if it changes the user's code."""
    try:
        result = run_in_process(job)
    except Exception as error:  # in the caller, it either works or raises the error with its own traceback
        raise NotPortable(f"it raised {type(error).__name__} in a worker") from None

    # With a state, a result would depend on which jobs this worker happened to run before.
    for key, code in packed.user_code.items():
        if fingerprint(user_code[key].value) != code.fingerprint:
            raise NotPortable(f"{code.name} keeps a state from call to call, such as a generator or a counter")
    return result


class _NoUserImports:
    """An import hook that refuses the user's modules, whose files may differ from what the caller has in memory.

    It acts only on the thread that enters it, because a Dask worker runs several jobs side by side.
    """

    def __enter__(self) -> None:
        self._thread_id = threading.get_ident()
        sys.meta_path.insert(0, self)

    def __exit__(self, *_: object) -> None:
        sys.meta_path.remove(self)

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None) -> None:
        """Raise `NotPortable` for a module of the user's, and leave any other to Python's own finders."""
        if threading.get_ident() != self._thread_id:
            return
        file = _file_to_import(name, path, target)
        if file and is_users_file(name, file):
            raise NotPortable(f"it imports your module {name} while it runs; import that at the top of the file")


def _file_to_import(name: str, path: Sequence[str] | None, target: ModuleType | None) -> str | None:
    """Return the file from which Python would import a module."""
    for finder in sys.meta_path:
        if isinstance(finder, _NoUserImports):
            continue
        spec = finder.find_spec(name, path, target)
        if spec is not None:
            return spec.origin
    return None
