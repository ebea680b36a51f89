"""Runs a module as on a machine with a GPU: `python second_device.py MODULE ARGUMENTS...`.

The device "second" computes on the CPU, but like a real one it refuses to mix its tensors with the
CPU's, and numpy cannot read them. A process can never unregister it, so it needs one of its own.
"""

import runpy
import sys

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

aten = torch.ops.aten
MAY_MIX = {aten.copy_, aten._to_copy, aten._has_compatible_shallow_copy_type}
INDEXING = {aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}
# The first two reach the device past its tensors' class. The others would resize an empty tensor.
BY_NAME = (
    aten._copy_from.default, aten.copy_.default, aten.arange.start_step, aten.arange.start,
    aten.arange.default, aten.eye.default, aten.eye.m, aten.randperm.default,
)  # fmt: skip


class Backend(_DummyBackendModule):
    """It draws from the CPU's generator."""

    def get_rng_state(self, device):
        return torch.get_rng_state()

    def set_rng_state(self, state, device):
        pass

    def get_amp_supported_dtype(self):
        return []


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        held = cls._make_wrapper_subclass(
            cls, inner.shape, **layout, dtype=inner.dtype, device=HERE
        )
        held.inner = inner
        return held

    def tolist(self):
        return self.inner.tolist()

    def __repr__(self):
        return f"Held({self.inner})"

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return on_the_cpu(op, *args, **kwargs or {})


def on_the_cpu(op, *args, **kwargs):
    if op is aten._copy_from.default:
        return on_the_cpu(aten.copy_.default, args[1], args[0])
    tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
    # As on CUDA, a single number may stay on the CPU, and so may indices.
    checked = [args[0], *args[2:3]] if op.overloadpacket in INDEXING else tensors
    if op.overloadpacket not in MAY_MIX and any(x.is_cpu and x.ndim for x in checked):
        raise RuntimeError(f"{op} was given tensors on two devices")
    leaves = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    kwargs = kwargs | ({"device": torch.device("cpu")} if "device" in kwargs else {})
    given = {id(x.inner if isinstance(x, Held) else x): x for x in tensors}
    args, kwargs = tree_map(lambda x: x.inner if isinstance(x, Held) else x, (args, kwargs))

    def held(x):
        if not torch.is_tensor(x) or leaves:
            return x
        return given[id(x)] if op._schema.is_mutable and id(x) in given else Held(x)

    return tree_map(held, op(*args, **kwargs))


if __name__ == "__main__":
    _setup_privateuseone_for_python_backend("second", Backend())
    torch.__future__.set_swap_module_params_on_conversion(True)  # on CUDA, `to` keeps parameters
    HERE = torch.device("second:0")
    everything, factories = (
        torch.library.Library("_", "IMPL"),
        torch.library.Library("aten", "IMPL"),
    )
    everything.fallback(on_the_cpu, "PrivateUse1")
    for op in BY_NAME:
        factories.impl(op, lambda *x, op=op, **y: on_the_cpu(op, *x, **y), "PrivateUse1")
    del sys.argv[0]
    sys.path[0] = ""
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
