"""What the exported C takes on a Cortex-M4F: python baselines/footprint.py [SCENARIO [POLICY]].

Needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. It exports the policy in float,
runs the self-test on an emulated board, and counts the instructions in the emulator's trace.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import cast

import numpy as np

from stmpc_gym.policies import Lookup, by_name
from stmpc_gym.runtime import export_c

GCC = "arm-none-eabi-gcc -std=c99 -Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
QEMU = "qemu-system-arm -M mps2-an386 -nographic -semihosting -singlestep -d exec,nochain -D trace -kernel"
BOARD = """
#include "stmpc.h"
char state_size[sizeof(stmpc_state)];
extern void _start(void);
static void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* switches the floating-point unit on */
    _start();
}
__attribute__((section(".vectors"), used)) static void *const vectors[] = {(void *)0x20010000, reset};
"""


def main(scenario: str = "congested", name: str = "noise-aware") -> None:
    policy = cast("Lookup", by_name(scenario, name))  # export_c refuses any other
    with tempfile.TemporaryDirectory() as folder:

        def run(command: str) -> str:
            done = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True, check=True)
            return done.stdout + done.stderr

        export_c(policy, folder, single=True)
        Path(folder, "board.c").write_text(BOARD)
        run(f"{GCC} -c -fstack-usage stmpc.c board.c")
        run(f"{GCC} --specs=rdimon.specs -Wl,--section-start=.vectors=0 stmpc.o board.o stmpc_test.c -o test")
        print("self-test", run(f"{QEMU} test").strip())

        flash, data, zeroed = map(int, run("arm-none-eabi-size stmpc.o").split()[6:9])
        state = re.findall(r"\w+ (\w+) B state_size", run("arm-none-eabi-nm -S board.o"))[0]
        frames = re.findall(r"\t(\d+)\tstatic", Path(folder, "stmpc.su").read_text())
        print(f"flash: {flash + data:,} bytes")
        print(f"RAM: {data + zeroed + int(state, 16)} bytes, and at most {sum(map(int, frames))} of stack")

        calls: dict[str, list[int]] = {}  # the instructions of each call from main, by the function called
        called = before = ""
        for line in Path(folder, "trace").read_text().splitlines():
            function = line.split()[-1]
            if before == "main" != function:
                calls.setdefault(called := function, []).append(0)
            if called and function != "main":
                calls[called][-1] += 1
            before = function
    start = sum(not slot for slot in policy.scenario.first_slots)
    for label, counts in (
        ("decision in slot 0", calls["stmpc_decide"][:start]),
        ("later decision", calls["stmpc_decide"][start:]),
        ("tick", calls["stmpc_tick"]),
    ):
        print(f"instructions per {label}: {np.mean(counts):,.0f} on average, {max(counts):,} at most")


if __name__ == "__main__":
    main(*sys.argv[1:])
