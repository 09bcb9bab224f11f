"""Limits on a scenario's size. Each is checked before the memory is taken."""

from stmpc_gym._errors import InputError

MAX_STATES = 500  # also inputs and disturbances, per loop
MAX_LOOPS = 10_000
MAX_WAIT = 1_024
MAX_HORIZON = 10**9
MAX_MAGNITUDE = 1e15  # of any number in a scenario; keeps every product of a few of them finite
MAX_CALENDAR = 100_000  # slots after which the reservations repeat
MAX_TABLE_BYTES = 2**30
MAX_FILE_BYTES = 32 * 2**20
MAX_PLANT_FILE_BYTES = 256 * 2**20
MAX_NESTING = 16
MAX_YAML_VALUES = 2_000_000  # with every alias expanded


def check_table_memory(sizes: list[int], longest_wait: int) -> None:
    """Refuse loops whose tables would not fit. `sizes` holds each loop's states plus inputs."""
    # About eight stacks are alive at once: the lifted model, noise, gains and the kernel's copies.
    needed = 8 * 8 * (longest_wait + 1) * sum(size**2 for size in sizes)
    if needed > MAX_TABLE_BYTES:
        raise InputError(
            f"the tables would take {needed / 2**30:,.1f} GiB or more; the limit is "
            f"{MAX_TABLE_BYTES >> 30} GiB. Use fewer loops, fewer states or a shorter max_wait."
        )
