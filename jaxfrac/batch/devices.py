"""The devices that JAX has found, and which of them to use."""

import glob
import os
import shutil
import warnings
from typing import Any

import jax

from jaxfrac.errors import InputError, listed, one_of

_CUDA_ADVICE = 'Install the cuda extra: pip install "jaxfrac[cuda]", or ".[cuda]" in a checkout.'


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _named() -> dict[str, list[Any]]:
    kinds = {device.platform: None for device in jax.local_devices()} | {"cpu": None}
    named = {kind: list(jax.local_devices(backend=kind)) for kind in kinds}
    return named | {f"{kind}:{i}": [x] for kind in kinds for i, x in enumerate(named[kind])}


def read_devices(given: Any) -> tuple[Any, ...]:
    """Return the devices that "cpu", "gpu", "gpu:1", a JAX device or a list of these names.

    None stands for JAX's default device if one is set, and else for all of the default kind.
    """
    given = jax.config.jax_default_device if given is None else given  # type: ignore[attr-defined]
    if given is None:
        return tuple(jax.local_devices())
    if isinstance(given, jax.Device):
        return (given,)
    if isinstance(given, list | tuple) and given and None not in given:
        devices = tuple(dict.fromkeys(device for one in given for device in read_devices(one)))
        if len({device.platform for device in devices}) > 1:
            raise InputError("the devices must be of one kind.")
        return devices
    name, named = str(given).lower().replace("cuda", "gpu"), _named()
    if name.startswith("gpu") and "gpu" not in named:
        raise InputError(f"JAX has found no GPU. {_CUDA_ADVICE}")
    return tuple(named[one_of("a device here", name, named)])


def free_memory(device: Any) -> float:
    """Return the bytes that JAX can still allocate on a device, or a cautious guess."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 2e9) - stats.get("bytes_in_use", 0)


def _has_nvidia_card() -> bool:
    return bool(glob.glob("/dev/nvidia[0-9]*") or shutil.which("nvidia-smi"))


def warn_of_unused_card() -> None:
    """Warn if there is an NVIDIA card and JAX runs on the CPU."""
    if jax.default_backend() == "cpu" and _has_nvidia_card():
        hidden = [name for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES") if name in os.environ]
        advice = f"Check {listed(hidden)}, which is set." if hidden else _CUDA_ADVICE
        cause = "this machine seems to have an NVIDIA card, but JAX runs on the CPU."
        warnings.warn(f"{cause} {advice}", stacklevel=2)


def report(given: Any = None) -> str:
    """Say what was found and what will be used."""
    used, lines = read_devices(given), [f"JAX {jax.__version__} has found:"]
    names = {found[0]: name for name, found in _named().items() if ":" in name}
    for device, name in names.items():
        about = f"{device.device_kind}, {free_memory(device) / 1e9:.1f} GB free"
        lines.append(f"  {name}: {f'{cores()} cores' if device.platform == 'cpu' else about}")
    return "\n".join([*lines, f"Jobs will use {listed(names[device] for device in used)}."])
