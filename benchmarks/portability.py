"""The kernels on a generic x86-64 CPU, run by `wcrr doctor`'s checks; and their code for aarch64, which is not run."""

import os
import re
import sys
import tempfile

TRIPLE = "aarch64-unknown-linux-gnu"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        # Numba reads these when it is imported.
        os.environ.update(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=folder)
        from wcrr.checkup import CHECKS, CPU

        print("| on a generic CPU | result |\n|---|---|")
        for name, check in CHECKS.items():
            print(f"| {name} | {check(CPU)} |", flush=True)

    print("\n| kernel for aarch64 | instructions | of them, vector multiply-adds |\n|---|---|---|")
    for name, code in kernels().items():
        assembly = for_aarch64(code)
        counts = (len(re.findall(pattern, assembly)) for pattern in (r"\n\t[a-z]", r"\tfml[as]\tv"))
        print(f"| {name} |", *(f"{count} |" for count in counts), flush=True)


def kernels() -> dict[str, str]:
    """The LLVM code of those that Python calls. It holds the kernels that they call."""
    from numba.core.dispatcher import Dispatcher

    callers = [sys.modules[name] for name in ("wcrr.mri.cpu.encoding", "wcrr.priors.cpu_ridges")]
    found = {name: kernel for caller in callers for name, kernel in vars(caller).items()}
    return {
        name: kernel.inspect_llvm(kernel.signatures[0])
        for name, kernel in found.items()
        if isinstance(kernel, Dispatcher) and kernel.signatures
    }


def for_aarch64(code: str) -> str:
    from llvmlite import binding

    if "llvm.x86." in code:
        sys.exit("A kernel uses an instruction that only x86 has.")
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(TRIPLE).create_target_machine(opt=2)
    module = binding.parse_assembly(code)
    module.triple, module.data_layout = TRIPLE, str(machine.target_data)
    module.verify()
    return machine.emit_assembly(module)


if __name__ == "__main__":
    main()
