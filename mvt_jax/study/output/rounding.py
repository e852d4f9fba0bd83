"""Show a figure to the digits that its Monte Carlo error supports."""

import math

_DIGITS_WITHOUT_ERROR = 4
_MOST_DIGITS = 8
_MOST_DECIMALS, _MOST_WHOLE_DIGITS = 7, 7  # beyond these, an exponent is shorter


def _exponent(value: float, digits: int) -> int:
    """Of the leading digit, once the value is rounded to so many."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def rounded_to_error(value: float, error: float) -> tuple[str, str]:
    """The error to two significant digits, and the value to the same place. An unknown error is empty."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return "" if math.isnan(value) else f"{value:.{_DIGITS_WITHOUT_ERROR}g}", "0" if error == 0 else ""
    leading = _exponent(max(abs(value), error), _MOST_DIGITS)
    last = max(_exponent(error, 2) - 1, leading - _MOST_DIGITS + 1)
    if -last <= _MOST_DECIMALS and leading < _MOST_WHOLE_DIGITS:
        shown = [f"{round(each, -last):z,.{max(-last, 0)}f}" for each in (value, error)]
    else:
        shown = [f"{each / 10.0**leading:z.{leading - last}f}e{leading}" for each in (value, error)]
    return shown[0], shown[1]
