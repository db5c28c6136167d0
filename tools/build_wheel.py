"""Builds a wheel with every kernel compiled: python tools/build_wheel.py [--out DIR] [TARGET...]

It serves the Python and the numba that run this. Under another numba it compiles anew.
"""

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from dipgm_kernels.compiler.disk import places

ROOT = Path(__file__).parent.parent


def _run(*words: str | Path, folder: Path, **variables: str) -> None:
    """Run a module of this Python, and show what it says only if it fails."""
    command = [sys.executable, "-B", "-m", *map(str, words)]
    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    done = subprocess.run(
        command, cwd=folder, env=settings | variables, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)


def _unpacked(work: Path) -> Path:
    """The wheel is built by way of an sdist, so that no leftover of the checkout gets into it."""
    _run("build", "--outdir", work, ROOT, folder=work)
    (plain,) = work.glob("*.whl")
    _run("wheel", "unpack", plain, "--dest", work / "unpacked", folder=work)
    (tree,) = (work / "unpacked").iterdir()
    return tree


def _compile(tree: Path, target: str, cache: Path) -> None:
    """Compile the tree's own kernels. None of them is run, so any x86-64 processor can do it."""
    settings = places.settings_for(target) | {places.NO_SHIPPED: "1"}
    paths = {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": "1"}
    _run("dipgm_fast", "compile", folder=tree, **settings, **paths, XDG_CACHE_HOME=str(cache))
    shipped = tree / "dipgm_kernels" / places.SHIPPED.name / target
    shutil.copytree(cache / "dipgm_kernels", shipped, ignore=shutil.ignore_patterns("*.lock"))


def _tag(tree: Path) -> None:
    python = f"cp{sys.version_info.major}{sys.version_info.minor}"
    system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
    (description,) = tree.glob("*.dist-info/WHEEL")
    text = description.read_text(encoding="utf-8")
    text = text.replace("py3-none-any", f"{python}-{python}{sys.abiflags}-{system}")
    text = text.replace("Root-Is-Purelib: true", "Root-Is-Purelib: false")
    description.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(places.TARGETS))
    parser.add_argument("--out", type=Path, default=ROOT / "dist")
    options = parser.parse_args()
    if unknown := set(options.targets) - places.TARGETS.keys():
        parser.error(f"unknown target {min(unknown)}; choose from {', '.join(places.TARGETS)}")
    if not sysconfig.get_platform().endswith("x86_64"):
        parser.error("the targets are x86-64, and this machine is not; use `dipgm compile` on it")
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        tree = _unpacked(work)
        for target in options.targets:
            print(f"Compiling for {target}", flush=True)
            _compile(tree, target, work / target)
        _tag(tree)
        _run("wheel", "pack", tree, "--dest-dir", options.out.absolute(), folder=work)
    print(f"The wheel is in {options.out}")


if __name__ == "__main__":
    main()
