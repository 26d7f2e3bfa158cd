"""Whole numbers as options. Cyclopts alone would round 2.5 without a word."""

from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, DecimalException
from typing import Annotated

from cyclopts import Parameter, Token

MOST_DIGITS = 30


def _whole(_: type, tokens: Sequence[Token]) -> int:
    with suppress(DecimalException):
        number = Decimal(tokens[0].value)
        if number.is_finite() and number.adjusted() < MOST_DIGITS and number == int(number):
            return int(number)
    raise ValueError("Give a whole number, such as 20, 100_000 or 1e6.")


Whole = Annotated[int, Parameter(converter=_whole)]
OptionalWhole = Annotated[int | None, Parameter(converter=_whole)]
