"""The copy of a user's `Extension` that runs an episode. Each call says where an error came from."""

import pickle
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import numpy as np

from jcsmc_gym import limits
from jcsmc_gym.errors import EnvFunctionError
from jcsmc_gym.extension import Extension
from jcsmc_gym.physics.algebra import Real


class RunningExtension:
    """The user's object `live`, on a batch of `n_envs`. `rng` is the generator that it was given."""

    def __init__(self, name: str, live: Extension, n_envs: int, rng: np.random.Generator | None = None) -> None:
        self.name = name
        self.live = live
        self.n_envs = n_envs
        self._rng = rng

    def overrides(self, method: str) -> bool:
        """Whether the user's object has a version of this method other than that of `Extension`."""
        function = getattr(getattr(self.live, method), "__func__", None)
        return function is not getattr(Extension, method)

    def state(self) -> bytes | None:
        """Its attributes, or None if they cannot be pickled."""
        try:
            return cloudpickle.dumps(vars(self.live))
        except (pickle.PicklingError, TypeError):
            return None

    def call(self, method: str, *arguments: object) -> Any:
        """Call a method of the user's object."""
        return self.run(method, getattr(self.live, method), *arguments)

    def call_without_draws(self, method: str, *arguments: object) -> Any:
        """Call a method that must not draw. Some policies call it more often than others, and would get other slots."""
        if self._rng is None:
            return self.call(method, *arguments)
        state_before = repr(self._rng.bit_generator.state)
        result = self.call(method, *arguments)
        if repr(self._rng.bit_generator.state) != state_before:
            raise self.error(method, "drew random numbers; draw them in reset or update, and keep them as attributes")
        return result

    def run(self, name: str, function: Callable[..., object], *arguments: object) -> Any:
        """Call the user's function, and add to any error that it raises a note of where that was."""
        try:
            return function(*arguments)
        except Exception as error:
            error.add_note(f"This was raised by {self._full_name(name)}, on a batch of {self.n_envs} envs.")
            raise

    def take_returned(self, method: str, returned: object, dictionary: dict[str, Any], name: str) -> None:
        """A method that should change a dictionary in place may return its changes instead."""
        if isinstance(returned, Mapping):
            dictionary.update(returned)
        elif returned is not None:
            raise self.error(method, f"returned {type(returned).__name__}; expected it to change the {name} in place")

    def checked_size(self, attribute: str) -> int:
        size = getattr(self.live, attribute)
        return limits.check_count(self._full_name(attribute), size, limits.EXTENSION_ENTRIES, 0)

    def checked_numbers(
        self, method: str, values: object, shape: tuple[int | str, ...], verb: str = "returned"
    ) -> Real:
        """A copy of the values, if they are finite real numbers in this shape. An error says what the method did."""
        if values is None:
            raise self.error(method, f"{verb} nothing; did you forget its return?")
        array = np.array(values)
        if array.dtype.kind == "c":
            raise self.error(method, f"{verb} complex numbers; split them into real and imaginary parts")
        if array.dtype.kind not in "fiub":
            raise self.error(method, f"{verb} {type(values).__name__}; expected real numbers")
        if array.shape != shape:
            expected = str(shape).replace("'", "")
            raise self.error(
                method, f"{verb} shape {array.shape}; expected {expected}, with the envs on the first axis"
            )
        numbers = array.astype(float, order="C")  # as kernels take them
        if not (abs(numbers) <= np.finfo(np.float32).max).all():
            found = "NaN" if np.isnan(array).any() else "infinity"
            raise self.error(method, f"{verb} {found}; expected finite values")
        return numbers

    def checked_items(self, method: str, changed: dict[str, Any], before: dict[str, Any], name: str) -> dict[str, Real]:
        """The dictionary that a method has changed, if it has the keys and the shapes that it had before."""
        for key in changed.keys() ^ before.keys():
            did = "added" if key in changed else "removed"
            raise self.error(method, f"{did} {name}[{key!r}]; expected only changes to {', '.join(before)}")
        return {
            key: self.checked_numbers(method, changed[key], values.shape, verb=f"set {name}[{key!r}] to")
            for key, values in before.items()
        }

    def error(self, method: str, what: str) -> EnvFunctionError:
        return EnvFunctionError(f"extensions: {self._full_name(method)} {what} (on a batch of {self.n_envs} envs)")

    def _full_name(self, method: str) -> str:
        """A name such as `Ris.apply`."""
        if "." in method:  # a rule's name already has its class
            return method
        return f"{self.name}.{method}"
