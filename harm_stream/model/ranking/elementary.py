"""The logarithm and the exponential of many 32-bit numbers.

Numba calls the C library for each number in turn. These loops are plain arithmetic, so they are vectorised. Both split
a number into a power of two and a small remainder (Cody and Waite 1980), and then sum a Taylor series.
"""

import math

import numpy as np

from harm_stream.arrays import FloatArray, inner

_FRACTION_BITS = 23
_BITS_OF_ONE = int(np.float32(1).view(np.int32))
_BITS_OF_ROOT_HALF = int(np.float32(math.sqrt(0.5)).view(np.int32))
_LOG_2 = np.float32(math.log(2))
_ONE = np.float32(1)
_HALF = np.float32(0.5)
# The highest power comes first.
_LOG_SERIES = tuple(np.float32(2 / power) for power in (9, 7, 5, 3, 1))  # of log((1 + s) / (1 − s))
_EXP_SERIES = tuple(np.float32(1 / math.factorial(power)) for power in range(7, -1, -1))


@inner
def take_logs(values: FloatArray) -> None:
    """In place. Each value must be positive and finite.

    >>> values = np.array([0.5, 1, 10], np.float32)
    >>> take_logs(values)
    >>> [round(value, 5) for value in values.tolist()]
    [-0.69315, 0.0, 2.30259]
    """
    for place in range(len(values)):
        bits = np.float32(values[place]).view(np.int32)
        exponent = np.int32(np.int32(bits - _BITS_OF_ROOT_HALF) >> _FRACTION_BITS)
        remainder = np.int32(bits - (exponent << _FRACTION_BITS)).view(np.float32)  # from √½ to √2
        s = (remainder - _ONE) / (remainder + _ONE)
        series = np.float32(0)
        for coefficient in _LOG_SERIES:
            series = series * (s * s) + coefficient
        values[place] = np.float32(exponent) * _LOG_2 + s * series


@inner
def exponentiate(values: FloatArray) -> None:
    """In place. Each value must be between −87 and 87.

    >>> values = np.array([-2, 0, 1], np.float32)
    >>> exponentiate(values)
    >>> [round(value, 5) for value in values.tolist()]
    [0.13534, 1.0, 2.71828]
    """
    for place in range(len(values)):
        exponent = np.floor(values[place] * (_ONE / _LOG_2) + _HALF)
        remainder = values[place] - exponent * _LOG_2
        series = np.float32(0)
        for coefficient in _EXP_SERIES:
            series = series * remainder + coefficient
        power_of_two = np.int32(_BITS_OF_ONE + (np.int32(exponent) << _FRACTION_BITS)).view(np.float32)
        values[place] = series * power_of_two
