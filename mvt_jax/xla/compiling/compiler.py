"""Compile for one device, with the tricks that work there."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from mvt_jax.xla.tricks import probes
from mvt_jax.xla.tricks.kernels import as_single_kernel as as_single_kernel
from mvt_jax.xla.tricks.target import Target, tracing_for


def single_device_sharding(device: Any) -> Any:
    """JAX 0.12 deprecates the class that JAX 0.10 needs."""
    return (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)


def tricks_for(device: Any) -> probes.Tricks:
    if device.platform == "cpu":
        return probes.cpu_tricks(True)
    is_cuda = device.platform == "gpu" and "rocm" not in device.client.platform_version.lower()
    return probes.Tricks(probes.gpu_tricks(device) if is_cuda else Target(), {})


class Lowered(NamedTuple):
    result_types: Any
    compile: Callable[[], Any]  # lets go of the interpreter's lock, so several can run side by side


def lower_for(function: Callable[..., Any], arguments: Any, device: Any) -> Lowered:
    """Trace `function` for arguments of these shapes on this device."""
    sharding, (target, options) = single_device_sharding(device), tricks_for(device)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments)
    with tracing_for(target):
        lowered = jax.jit(lambda *each: function(*each)).lower(*shapes)
    return Lowered(lowered.out_info, partial(lowered.compile, options or None))
