"""Run the benchmarks one at a time, and gather their rows with the hardware and versions.

    python benchmarks/run.py [NAME ...]

With names, only those run, and the other rows are kept from the last run.
"""

import importlib.metadata
import json
import os
import platform
import subprocess
import sys
from pathlib import Path

from harness import OUT
from matplotlib.figure import Figure

from aquajax.plots._style import MARKERS, colour, finish

PACKAGES = (
    "aquajax jax diffrax equinox optimistix numpy scipy numba casadi pycaputo jaxcont heyoka "
    "jitcdde SALib lightgbm pypesto"
)


def scripts() -> dict[str, Path]:
    """The files beside this one that record rows, by name."""
    paths = sorted(Path(__file__).parent.glob("*.py"))
    helpers = ("run", "harness")
    return {p.stem: p for p in paths if p.stem not in helpers and "record(" in p.read_text()}


def machine() -> dict[str, object]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "avx512": any("avx512f" in line for line in lines),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "versions": {name: importlib.metadata.version(name) for name in PACKAGES.split()},
    }


def draw_work_precision(rows: list[dict]) -> None:
    rows = [row for row in rows if "work_precision" in row]
    if not rows:
        return
    figure = Figure(figsize=(6 * len(rows), 4.5), layout="constrained")
    for row, ax in zip(rows, figure.subplots(1, len(rows), squeeze=False)[0], strict=True):
        for i, (label, points) in enumerate(row["work_precision"].items()):
            seconds, errors = zip(*points, strict=True)
            ax.loglog(
                errors, seconds, marker=MARKERS[i % len(MARKERS)], color=colour(i), label=label
            )
        ax.tick_params("x", which="minor", labelrotation=90, labelsize="x-small")
        ax.set_title(row["work"], fontsize="medium", wrap=True)
        finish(ax, "error", "time (s)")
    figure.savefig(OUT / "work-precision.png", dpi=110)


def main(names: list[str]) -> int:
    known = scripts()
    if unknown := set(names) - known.keys():
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    broken = []
    for name in names or known:
        print(f"\n== {name}", flush=True)
        (OUT / f"{name}.json").unlink(missing_ok=True)
        if subprocess.run([sys.executable, known[name]]).returncode:
            broken.append(name)

    saved = {name: OUT / f"{name}.json" for name in known}
    rows = [
        {"benchmark": name, **row}
        for name, path in saved.items()
        if path.exists()
        for row in json.loads(path.read_text())
    ]
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / "results.json").write_text(json.dumps({"machine": machine(), "rows": rows}, indent=2))
    draw_work_precision(rows)
    short = [row["work"] for row in rows if row["met"] is False]
    print(f"\n{len(rows)} rows are in {OUT}. Short of target: {'; '.join(short) or 'none'}.")
    if broken:
        print(f"Did not finish: {', '.join(broken)}.")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
