"""Compile a function once for each shape, and keep it in memory and on disk."""

import pickle
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mvt_jax.xla.compiling import activity, disk, keys
from mvt_jax.xla.compiling.compiler import lower_for

Executable = Callable[..., Any]
_OBJECT_FILE_MARKS = (b"\x7fELF", b"\xcf\xfa\xed\xfe")  # Linux, macOS
# Those that a user may change in the middle of a process, and that change our programs.
_SETTINGS = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_prng_impl", "jax_default_matmul_precision")


def executable(function: Callable[..., Any], static: tuple[Any, ...], arguments: Any, device: Any) -> Executable:
    """`partial(function, *static)`, compiled for this device and a tuple of arguments of these shapes.

    `function` must depend on nothing but its arguments. It is stored on disk only if it is a module-level
    function of this package and `keys.describe` knows every static value.
    """
    return traced(function, static, arguments, device).compiled()


class Traced:
    """A program that is loaded, or else traced and ready to compile. Threads that need it wait for the first."""

    def __init__(self, *_: Any) -> None:
        self.result_types: Any = None
        self._lock = threading.Lock()
        self._compile: Callable[[], Executable] | None = None
        self._compiled: Executable | None = None

    def compiled(self) -> Executable:
        with self._lock:
            if self._compiled is None:
                assert self._compile is not None
                with activity.compiling():
                    self._compiled, self._compile = self._compile(), None
        return self._compiled

    def compile_in_background(self) -> None:
        def quietly() -> None:
            with suppress(Exception):  # whoever needs the program tries again, and gets the error
                self.compiled()

        if self._compiled is None and not self._lock.locked():
            threading.Thread(target=quietly, name="mvt-jax-compile").start()

    def load_or_trace(
        self, function: Callable[..., Any], static: tuple[Any, ...], structure: Any, types: tuple[Any, ...], device: Any
    ) -> None:
        with self._lock:
            if self.result_types is not None:
                return
            key = keys.key_of((function, static, structure, [(shape, str(dtype)) for shape, dtype in types]), device)
            place = disk.folder() if key else None
            if key and place and (content := disk.read(place, key)):
                with suppress(Exception):  # whatever went wrong, compiling mends it
                    loaded = _loaded(content, device)
                    self._compiled, self.result_types = loaded, loaded.out_info
                    return
            arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in types])
            with activity.compiling():
                lowered = lower_for(partial(function, *static), arguments, device)

            def compile_and_store() -> Executable:
                compiled = lowered.compile()
                # After an upgrade under a running process, nobody knows which code was traced.
                if key and place and keys.source_digest() == keys.IMPORTED_SOURCE:
                    with suppress(Exception):  # not every back end can serialise
                        _store(compiled, device, place, key)
                return compiled

            self._compile, self.result_types = compile_and_store, lowered.result_types


_slot = lru_cache(maxsize=512)(Traced)
_lookup = threading.Lock()


def traced(function: Callable[..., Any], static: tuple[Any, ...], arguments: Any, device: Any) -> Traced:
    """The first half of `executable`. The arguments may be the `result_types` of another program."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((np.shape(leaf), leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)) for leaf in leaves)
    with _lookup:
        slot = _slot(function, static, structure, types, device, *(getattr(jax.config, name) for name in _SETTINGS))
    if slot.result_types is None:
        slot.load_or_trace(function, static, structure, types, device)
    return slot


def _store(compiled: Any, device: Any, place: Path, key: str) -> None:
    from jax.experimental.serialize_executable import serialize

    code, *trees = serialize(compiled)
    # A CPU program that came from JAX's own cache is serialised without its machine code, and fails when run.
    in_doubt = device.platform == "cpu" and jax.config.values["jax_compilation_cache_dir"]
    if not in_doubt or any(mark in code for mark in _OBJECT_FILE_MARKS):
        disk.write(place, key, zlib.compress(pickle.dumps((code, *trees)), 1))


def _loaded(content: bytes, device: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    code, inputs, outputs = pickle.loads(zlib.decompress(content))
    if b"lapack_" in code:
        # JAX finds LAPACK's routines when it lowers a call to one. Without them the process would crash.
        jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))
    return deserialize_and_load(code, inputs, outputs, backend=device.client, execution_devices=[device])
