"""The random streams that come of one seed."""

from xda.kernels._noise import key_of


def derived(seed: int, *purpose: int | str) -> int:
    """Return a seed for one cycle or purpose. Checkpoints rely on this rule: do not change it."""
    return int(key_of("cycling", seed, *purpose)) >> 11
