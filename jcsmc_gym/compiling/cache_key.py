"""What an entry's machine code depends on, as values whose text is the same in every process."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType

KernelOptions = Mapping[Callable[..., object], Mapping[str, bool]]
_PACKAGES_WITH_KERNELS = ("jcsmc_gym", "baselines")


def digest(values: list[object]) -> str:
    """Return a short hash of the values' text."""
    text = repr(values)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def field_names(arguments: tuple[object, ...]) -> Iterator[object]:
    """Yield the field names of all named tuples among the arguments, which the text of Numba's types leaves out."""
    for argument in arguments:
        if isinstance(argument, tuple):
            yield getattr(argument, "_fields", None)
            yield from field_names(argument)


def describe_code(entry_function: FunctionType, kernels: KernelOptions) -> Iterator[object]:
    """Yield the bytecode of an entry and of all the kernels that it reaches, and the constants that they use."""
    reached = [entry_function]
    for function in reached:  # the list grows as kernels are found
        yield function.__name__, kernels.get(function), function.__defaults__
        for code in _with_nested_code(function.__code__):
            literals = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
            yield code.co_code, code.co_names, literals
        for value in _globals_used_by(function):
            yield _describe_global(value)
            if isinstance(value, FunctionType) and value in kernels and value not in reached:
                reached.append(value)


def _globals_used_by(function: FunctionType) -> Iterator[object]:
    names: list[str] = []
    for code in _with_nested_code(function.__code__):
        names += code.co_names

    for name in names:
        if name not in function.__globals__:
            continue
        value = function.__globals__[name]
        if isinstance(value, ModuleType) and value.__name__.startswith(_PACKAGES_WITH_KERNELS):
            # In `module.attribute`, the attribute is one of the function's names too.
            yield from (vars(value).get(attribute) for attribute in names)
        else:
            yield value


def _describe_global(value: object) -> object:
    if isinstance(value, type | ModuleType):
        return value.__name__, getattr(value, "_fields", None)
    if hasattr(value, "tolist"):  # the text of an array leaves out digits
        return value.tolist()
    return getattr(value, "__name__", value)


def _with_nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested_code(constant)
