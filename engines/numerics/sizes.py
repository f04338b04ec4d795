"""The sizes that arrays are padded to."""

_VERY_LONG = 2**16  # Past this many rows the padding is a sixteenth at most.


def padded_size(size: int, long: int = 2**10) -> int:
    """One of a few sizes, so that similar problems share compiled code. Arrays over `long` waste a quarter at most."""
    power = max(int(size - 1).bit_length(), 4)
    step = 2**power if size <= long else 2 ** (power - (3 if size <= _VERY_LONG else 5))
    return -(-max(size, 1) // step) * step
