"""The constants of the C's own sine, cosine, exponential, tanh and arc tangent."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

_QUARTER_TURN = Fraction("1.5707963267948966192313216916397514420985846996875529")
_LOG_2 = Fraction("0.6931471805599453094172321214581765680755001343602553")


@dataclass(frozen=True)
class Elementary:
    """Each series is Taylor's, lowest power first, as far as it shows on the reduced argument."""

    mantissa: int
    bias: int
    """Of the exponent."""
    largest_angle: float
    saturation: float
    """Beyond this, tanh rounds to 1."""
    quarter_turn: list[float]
    """In parts, all but the last so short that their multiples are exact (Cody and Waite's reduction)."""
    log_2: list[float]
    sine: list[float]
    """(sin r - r) / r³, in r²."""
    cosine: list[float]
    """(cos r - 1) / r², in r²."""
    exponential: list[float]
    """(exp r - 1 - r) / r², in r."""
    arc_tangent: list[float]
    """(atan r - r) / r³, in r²."""


@cache
def elementary(precision: str) -> Elementary:
    limits = np.finfo(np.float32 if precision == "single" else np.float64)
    spare = (limits.nmant + 1) // 2  # the bits of a multiple

    def series(first: int, step: int, reach: float, factor: Callable[[int], float]) -> list[float]:
        powers = itertools.count(first, step)
        seen = itertools.takewhile(lambda n: abs(factor(n)) * reach ** (n - 1) > limits.eps / 2, powers)
        return [factor(n) for n in seen]

    def parts(number: Fraction, count: int) -> list[float]:
        found = []
        for _ in range(count - 1):
            unit = Fraction(2) ** (math.frexp(number)[1] - (limits.nmant + 1 - spare))
            found.append(round(number / unit) * unit)
            number -= found[-1]
        return [float(part) for part in (*found, number)]

    def alternating(n: int) -> float:
        return (-1.0) ** (n // 2) / math.factorial(n)

    return Elementary(
        mantissa=int(limits.nmant),
        bias=int(limits.maxexp) - 1,
        largest_angle=2.0 ** (limits.nmant - 2),
        saturation=(limits.nmant + 3) * math.log(2) / 2,
        quarter_turn=parts(_QUARTER_TURN, 3),
        log_2=parts(_LOG_2, 2),
        sine=series(3, 2, math.pi / 4, alternating),
        cosine=series(2, 2, math.pi / 4, alternating),
        exponential=series(2, 1, math.log(2) / 2, lambda n: 1 / math.factorial(n)),
        arc_tangent=series(3, 2, math.tan(math.pi / 8), lambda n: (-1.0) ** (n // 2) / n),
    )
