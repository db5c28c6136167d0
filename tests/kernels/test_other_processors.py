"""The kernels on processors other than this one."""

import re

import llvmlite.binding as llvm
import pytest
from dipgm_kernels.compiler.jit import kernel
from dipgm_kernels.runtime import selftest
from dipgm_kernels.smooth import gradients


def assembly(compiled, triple):
    """From the kernel's optimised LLVM code, less what names this machine."""
    fresh = kernel(compiled._function, cache=False).compiled()  # noqa: SLF001
    text = re.sub(
        r'(?m)^target .*|"(target-[a-z]+|tune-cpu)"="[^"]*"',
        "",
        next(iter(fresh.inspect_llvm().values())),
    )
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip(f"this llvmlite cannot write {triple}")
    return target.create_target_machine().emit_assembly(llvm.parse_assembly(text))


def test_atomics_order_memory_on_aarch64(monkeypatch):
    monkeypatch.setattr("dipgm_kernels.compiler.atomics._HAS_PAUSE", False)
    code = assembly(selftest._read_all, "aarch64-unknown-linux-gnu")  # noqa: SLF001
    assert all(re.search(rf"\b{instruction}\b", code) for instruction in ("ldar", "ldaxr", "stlxr"))


@pytest.mark.parametrize(
    ("triple", "instruction"),
    [("aarch64-apple-darwin", "fmla"), ("x86_64-pc-windows-msvc", "mulpd")],
)
def test_vector_code_for_other_processors(triple, instruction):
    assert instruction in assembly(gradients.gram_values, triple)
