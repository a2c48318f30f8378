"""The exported C code on an emulated Cortex-M4: Arm's MPS2 board with the AN386 image, in QEMU."""

import subprocess
from pathlib import Path
from typing import NamedTuple

PROGRAMS = ("arm-none-eabi-gcc", "qemu-system-arm")
_START = Path(__file__).with_name("cortex_m4_start.c")
_TARGET = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]


class Footprint(NamedTuple):
    """In bytes. The flash is without the C library, and the stack is that of all functions."""

    flash: int
    state: int
    stack: int


def _run(folder: Path, *command: str) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    if done.returncode:
        raise RuntimeError(f"{command[0]} returned {done.returncode}: {done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def footprint(folder: Path, name: str) -> Footprint:
    """It leaves the object file that `emulated_test` links."""
    strict = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-fstack-usage"]
    (folder / "state.c").write_text(f'#include "{name}.h"\n{name}_state state;\n')
    _run(folder, "arm-none-eabi-gcc", *_TARGET, *strict, "-c", f"{name}.c", "state.c")
    sizes = _run(folder, "arm-none-eabi-size", f"{name}.o", "state.o").splitlines()[1:]
    (text, data, own_ram), (_, _, state) = (map(int, line.split()[:3]) for line in sizes)
    if data or own_ram:
        raise RuntimeError(f"{name}.c has {data + own_ram} bytes of globals that can change.")
    frames = (folder / f"{name}.su").read_text().splitlines()
    return Footprint(text, state, sum(int(line.split("\t")[1]) for line in frames))


def emulated_test(folder: Path, name: str) -> str:
    """What the export's own test prints there. It raises an error if that test fails."""
    linking = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-lm", "-o", "test.elf"]
    _run(
        folder, "arm-none-eabi-gcc", *_TARGET, f"{name}.o", f"{name}_test.c", str(_START), *linking
    )
    board = [
        "-M",
        "mps2-an386",
        "-nographic",
        "-nic",
        "none",
        "-monitor",
        "none",
        "-serial",
        "none",
    ]
    return _run(folder, "qemu-system-arm", *board, "-semihosting", "-kernel", "test.elf")
