"""Arithmetic on single matches, written once for torch, Numba and Triton.

A formula is a plain function from a match's values, and those that it shares with the others, to a
tuple of results. It may use operators, float literals, named constants, the functions below and
helpers that keep to the same. Torch runs it as it stands, an operation at a time; the other back
ends compile it into one kernel. No gradient flows through it.
"""

from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

exp, log, sqrt, where = torch.exp, torch.log, torch.sqrt, torch.where
Values: TypeAlias = tuple[Tensor, ...]


class Formula(NamedTuple):
    """A function, and its counts: of a match's values and shared ones read, and of results."""

    function: Callable[[Values, Values], Values]
    own: int
    shared: int
    results: int


# Every one, for the checks of the back ends.
FORMULAS: list[Formula] = []


def formula(own: int, results: int, shared: int = 0) -> Callable[[Callable[..., Values]], Formula]:
    def declare(function: Callable[..., Values]) -> Formula:
        FORMULAS.append(Formula(function, own, shared, results))
        return FORMULAS[-1]

    return declare


def at_least(value: Tensor, limit: float) -> Tensor:
    return where(value > limit, value, limit)


def at_most(value: Tensor, limit: float) -> Tensor:
    return where(value < limit, value, limit)


def within(value: Tensor, limit: float) -> Tensor:
    """From −limit, which NaN becomes too, to limit."""
    return at_most(at_least(value, -limit), limit)


def evaluate(what: Formula, table: Tensor, shared: Tensor) -> Tensor:
    """(B, K, results, N) from a (B, C, N) table and K sets of (B, K, S) shared values."""
    own = table[:, None, : what.own].unbind(2)
    results = what.function(own, shared[..., : what.shared, None].unbind(2))
    return torch.stack(torch.broadcast_tensors(*results), 2)


def translated(
    function: Any,
    builtins: Mapping[str, Any],
    constant: Callable[[float], Any],
    compile_: Callable[[Any], Any],
) -> Any:
    """A copy of a formula for a compiler, with that one's `builtins`, constants and helpers."""
    names = {**function.__globals__, **builtins}
    for name in set(function.__code__.co_names) & set(function.__globals__) - set(builtins):
        if isinstance(names[name], float):
            names[name] = constant(names[name])
        elif isinstance(names[name], FunctionType):
            names[name] = translated(names[name], builtins, constant, compile_)
    return compile_(FunctionType(function.__code__, names))
