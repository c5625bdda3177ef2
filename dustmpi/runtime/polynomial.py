"""Polynomials for Numba kernels."""

from collections.abc import Sequence
from typing import Any

from numba import types
from numba.extending import intrinsic

_FUSE = ("contract",)  # into one multiply-add, where the processor has it


def polynomial(coefficients: Sequence[float]) -> Any:
    """A Numba function of x, with `coefficients` (constant term first) built in.

    It is straight-line code, since a loop over the coefficients would stop the caller's from vectorising.
    It follows Estrin's scheme, whose steps, unlike Horner's, need not wait for one another.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (power,) = arguments
        terms = [context.get_constant(types.float64, float(value)) for value in coefficients]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            unpaired = terms[len(terms) // 2 * 2 :]
            terms = [
                builder.fadd(builder.fmul(high, power, flags=_FUSE), low, flags=_FUSE) for low, high in pairs
            ]
            terms += unpaired
            power = builder.fmul(power, power)
        return terms[0]

    @intrinsic
    def evaluate(typing_context: Any, x: Any) -> Any:
        return types.float64(types.float64), generate

    return evaluate
