"""Copies of an extension that runs one env, on which many actions can be tried in one batch.

A copy has the extension's present state in every row, and none of its random numbers. The state is found by pickling,
which reaches into the user's nested objects and closures too.
"""

import copy
import io
import pickle
import random
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from jcsmc_gym.config.scenario import Scenario
from jcsmc_gym.errors import InputError
from jcsmc_gym.extension import Extension

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class ExtensionCopies:
    """Makes copies of `live` as it is now."""

    def __init__(self, live: Extension) -> None:
        self._live = live
        self._replaced: list[object] = []  # what each copy gets its own version of
        data = io.BytesIO()
        pickler = _Pickler(data, self._index_if_replaced)
        try:
            pickler.dump(vars(live))
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"it tries actions on copies of {type(live).__name__}, which cannot be copied ({error}); keep only "
                "data in its attributes, and no open files or the like"
            ) from None
        self._state = data.getvalue()

    def make(self, n_rows: int, sizes: dict[str, object]) -> Extension:
        """A copy for a batch of `n_rows`. `sizes` are the attributes that `batch_sizes` gives for it."""
        made = copy.copy(self._live)
        versions = [self._version_of(value, made, n_rows) for value in self._replaced]
        attributes = _Unpickler(io.BytesIO(self._state), versions).load()
        vars(made).update(attributes | sizes)
        return made

    def _index_if_replaced(self, value: object) -> int | None:
        is_row = isinstance(value, np.ndarray) and value.shape[:1] == (1,)
        if not (is_row or value is self._live or isinstance(value, _GENERATORS)):
            return None
        for index, known in enumerate(self._replaced):
            if known is value:
                return index
        self._replaced.append(value)
        return len(self._replaced) - 1

    def _version_of(self, value: object, made: Extension, n_rows: int) -> object:
        if isinstance(value, np.ndarray):
            return value.repeat(n_rows, axis=0)
        if value is self._live:
            return made
        if isinstance(value, np.random.Generator):
            return _SameInEachRow(n_rows)
        return type(value)(0)  # type: ignore[call-arg]


def batch_sizes(unused: Extension, scenario: Scenario, n_rows: int) -> dict[str, object]:
    """The numbers and shapes that `reset` makes of the number of envs, as they are for `n_rows`."""
    for_one = _after_reset(unused, scenario, 1)
    sizes = {}
    for name, value in _after_reset(unused, scenario, n_rows).items():
        if _is_size(value) and _is_size(for_one.get(name)) and value != for_one[name]:
            sizes[name] = value
    return sizes


def _after_reset(unused: Extension, scenario: Scenario, n_envs: int) -> dict[str, object]:
    extension = copy.deepcopy(unused)
    extension.reset(scenario, n_envs, _SameInEachRow(n_envs))  # type: ignore[arg-type]
    return vars(extension)


def _is_size(value: object) -> bool:
    if isinstance(value, tuple):
        return all(isinstance(each, int) for each in value)
    return isinstance(value, int)


class _SameInEachRow:
    """It stands in for a NumPy generator. All rows get what a single env would, so that no action is luckier."""

    def __init__(self, n_rows: int) -> None:
        self._n_rows = n_rows
        self._n_draws = 0

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_"):
            raise AttributeError(method)

        def draw(*arguments: Any, **keywords: Any) -> Any:
            self._n_draws += 1
            generator = np.random.default_rng(self._n_draws)
            values = getattr(generator, method)(*arguments, **keywords)
            if isinstance(values, np.ndarray) and values.shape[:1] == (self._n_rows,):
                values[1:] = values[0]
            return values

        return draw


class _Pickler(cloudpickle.Pickler):
    def __init__(self, data: io.BytesIO, index_of: Callable[[object], int | None]) -> None:
        super().__init__(data)
        self._index_of = index_of

    def persistent_id(self, value: object) -> int | None:
        return self._index_of(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: io.BytesIO, versions: list[object]) -> None:
        super().__init__(data)
        self._versions = versions

    def persistent_load(self, index: int) -> object:
        return self._versions[index]
