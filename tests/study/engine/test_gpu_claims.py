import os

import pytest

from mvt_jax.study.engine import gpu_claims
from mvt_jax.study.engine.gpu_claims import GpuClaim, gpu_claim, sharing_notice
from tests.study.engine.processes import Machine


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        ({}, ("GPU-a", "GPU-b")),
        ({"CUDA_VISIBLE_DEVICES": "1"}, ("GPU-b",)),
        ({"CUDA_VISIBLE_DEVICES": "GPU-b, 0", "JAX_CUDA_VISIBLE_DEVICES": "1"}, ("GPU-a",)),
        ({"CUDA_VISIBLE_DEVICES": ""}, ()),
        ({"CUDA_VISIBLE_DEVICES": "-1,0"}, ()),
        ({"JAX_PLATFORMS": "cpu"}, ()),
        ({"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}, ()),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": ".2"}, ()),
        ({"PATH": ""}, ()),
    ],
    ids=str,
)
def test_a_process_claims_the_gpus_on_which_jax_would_reserve_memory(environment, gpus, tmp_path, monkeypatch):
    Machine(tmp_path).stand_in("nvidia-smi", "echo GPU-a; echo GPU-b")
    for name in [name for name in os.environ if name.startswith(("XLA_PYTHON", "CUDA", "JAX_CUDA", "JAX_PLATFORMS"))]:
        monkeypatch.delenv(name)
    for name, value in ({"PATH": str(tmp_path / "bin")} | environment).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(gpu_claims, "_has_cuda_plugin", lambda: True)
    assert gpu_claim().gpus == gpus
    monkeypatch.setattr(gpu_claims, "_has_cuda_plugin", lambda: False)
    assert gpu_claim().gpus == ()


def test_only_separate_processes_on_one_gpu_get_a_notice():
    first = {"one": GpuClaim(1, ("GPU-a",))}
    assert "among them one and two" in sharing_notice(first | {"two": GpuClaim(2, ("GPU-b", "GPU-a"))})
    for second in (GpuClaim(2, ("GPU-b",)), GpuClaim(1, ("GPU-a",)), GpuClaim(2, ())):
        assert sharing_notice(first | {"two": second}) is None
