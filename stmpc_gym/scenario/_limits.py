"""Limits on a scenario's size. Each is checked before the memory is taken."""

from stmpc_gym._support.errors import InputError

MAX_LOOPS = 10_000
MAX_WAIT = 8_192
MAX_HORIZON = 10**9
MAX_CYCLE = 4_096  # slots in loss.by_slot
MAX_TIMED_HORIZON = 8_000_000  # up to here, the float32 `remaining` of an observation tells the slot
MAX_TABLE_BYTES = 2**30
MAX_FILE_BYTES = 32 * 2**20


def check_table_memory(sizes: list[int], longest_wait: int) -> None:
    """Refuse loops whose tables would not fit. `sizes` holds each loop's states plus inputs."""
    # About eight stacks are alive at once: the lifted model, noise, gains and the kernel's copies.
    needed = 8 * 8 * (longest_wait + 1) * sum(size**2 for size in sizes)
    if needed > MAX_TABLE_BYTES:
        raise InputError(
            f"the tables would take {needed / 2**30:,.1f} GiB or more; the limit is "
            f"{MAX_TABLE_BYTES >> 30} GiB. Use fewer loops, fewer states or a shorter max_wait."
        )
