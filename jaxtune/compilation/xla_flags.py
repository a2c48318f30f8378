"""The XLA settings behind the fast CPU path. They take effect only before JAX first computes."""

import os
import sys
import warnings
from importlib.metadata import entry_points, version
from importlib.util import find_spec
from pathlib import Path

_EXTRA_OPTIONS = "--xla_backend_extra_options"
# XLA compiles a loop as one kernel only if it touches fewer bytes than this.
_WHOLE_LOOP = "xla_cpu_small_while_loop_byte_threshold=1000000000000"
# LLVM unrolls short loops into scalar code before it would vectorise them. Its own limit on that
# works best with jaxlib 0.10, but not with 0.12, and would reach an accelerator's compiler too.
_LITTLE_UNROLLING = "-unroll-full-max-count=8"
_NO_UNROLLING = "xla_cpu_disable_loop_unrolling"
_WIDE_VECTORS = "--xla_cpu_prefer_vector_width=512"
# An unknown flag ends the process, so that one is set only where it has been tried.
_NEWEST_TRIED = (0, 12)

_too_late = False


def merged_flags(flags: str, release: tuple[int, ...], accelerator: bool) -> str:
    """`flags` with ours added. Whatever the user has set stays as it is."""
    options = [
        _WHOLE_LOOP,
        _NO_UNROLLING if accelerator or release > (0, 10) else _LITTLE_UNROLLING,
    ]
    words = flags.split()
    theirs = [w.partition("=")[2].strip("'\"") for w in words if w.startswith(_EXTRA_OPTIONS)]
    missing = [option for option in options if option.partition("=")[0] not in flags]
    if missing:
        words = [word for word in words if not word.startswith(_EXTRA_OPTIONS)]
        words.append(f"{_EXTRA_OPTIONS}={','.join(filter(None, theirs + missing))}")
    if release <= _NEWEST_TRIED and _WIDE_VECTORS.partition("=")[0] not in flags:
        words.append(_WIDE_VECTORS)
    return " ".join(words)


def jax_has_started() -> bool:
    # JAX has no public way to ask that does not itself start it.
    return getattr(
        sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", lambda: False
    )()


def configure() -> None:
    global _too_late
    if os.environ.get("JAXTUNE_XLA_FLAGS") == "0":
        return
    release = tuple(int(part) for part in version("jaxlib").split(".")[:2])
    accelerator = bool(entry_points(group="jax_plugins")) or find_spec("libtpu") is not None
    flags = os.environ.get("XLA_FLAGS", "")
    if flags.strip() and not flags.lstrip().startswith("-"):
        # XLA takes such a value as the name of a file of flags.
        try:
            flags = Path(flags).read_text()
        except (OSError, ValueError):
            return
    merged = merged_flags(flags, release, accelerator)
    _too_late = jax_has_started() and merged.split() != flags.split()
    os.environ["XLA_FLAGS"] = merged


def warn_if_too_late() -> None:
    global _too_late
    if _too_late:
        from jaxtune.errors import JaxtuneWarning  # late, so that `import jaxtune` loads no NumPy

        _too_late = False
        warnings.warn(
            "JAX had started before jaxtune was imported, too late to set XLA_FLAGS. Results are "
            "the same, but CPU simulations are slower. Import jaxtune before any JAX computation.",
            JaxtuneWarning,
            stacklevel=2,
        )
