"""Where the modules of earlier releases are now, so that imports from them keep working."""

import sys
from importlib import import_module

_MOVED = {
    "cache": "runtime.cache",
    "comparison": "physics.baselines",
    "cross_check": "checking.cross_check",
    "custom": "core.definition",
    "errors": "runtime.errors",
    "gradient_check": "checking.gradient_check",
    "integration": "core.integration",
    "laboratory": "physics.si_scales",
    "plot": "files.plot",
    "problem": "core.problem",
    "problem_file": "files.problem_file",
    "protocol": "core.protocol",
    "report": "checking.report",
    "results": "files.result_folder",
    "scales": "core.scales",
    "solution": "core.solution",
    "solve": "core.solve",
    "solver": "core.method",
    "status": "core.status",
    "stored": "files.solution_file",
    "system": "core.system",
    "systems": "physics.systems",
    "systems.lagged": "physics.systems.lagged",
    "systems.overdamped": "physics.systems.overdamped",
    "systems.stiffness": "physics.systems.stiffness",
    "systems.trap": "physics.systems.trap",
    "thermodynamics": "physics.thermodynamics",
    "transition": "physics.jobs",
}


def keep_old_paths(package: dict[str, object]) -> None:
    """Register each old path beforehand. Loading `ocp.solve` on demand would put that module in
    the place of the function `ocp.solve`."""
    for old, new in _MOVED.items():
        module = sys.modules[f"ocp.{old}"] = import_module(f"ocp.{new}")
        if "." not in old:
            package.setdefault(old, module)
