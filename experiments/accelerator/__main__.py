"""The command line, and the report, which is rewritten after each result."""

import concurrent.futures
import dataclasses
import os
import sys
import time
from pathlib import Path

from accelerator import parts
from lic_jax import LicError, files, methods
from lic_jax.cli import command as c
from lic_jax.errors import unknown

METHODS = (*methods.NAMES[:5], "pyramid")


def _attempt(part: str, name: str, setup: parts.Setup) -> parts.Result:
    """Runs one part on one method. Its failure is a result like any other."""
    start = time.perf_counter()
    try:
        result = parts.ALL[part](setup, name)
    except LicError as error:
        result = {"passed": False, "error": str(error)}
    return {**result, "seconds": round(time.perf_counter() - start, 1)}


def _refuse_an_unasked_cpu(platform: str, hint: str | None) -> None:
    if platform == "cpu" and os.environ.get("JAX_PLATFORMS") != "cpu":
        found = f"this machine has {hint}" if hint else "JAX finds no GPU or TPU"
        raise LicError(f"{found}. To check the CPU itself, set JAX_PLATFORMS=cpu")


def _run(flags: c.Flags, photos: str, *chosen: str) -> None:
    for kind, names, known in ("part", chosen, parts.ALL), ("method", flags.methods or (), METHODS):
        for name in set(names) - set(known):
            raise unknown(kind, name, known)
    output = Path(flags.output)
    setup = parts.Setup(photos, flags.size, output.with_suffix(".work"), flags.compressai_python)
    if not output.exists() and files.children(setup.scratch):
        raise LicError(f"{setup.scratch} is not empty, and has no report: give a new --output")
    about = {"size": flags.size, **setup.work("machine", "", photos)}
    _refuse_an_unasked_cpu(about["platform"], about.pop("unused"))
    # Once a backend is named, JAX fails without it, and does not fall back to the CPU.
    setup = dataclasses.replace(setup, platforms=about.pop("platforms"))
    report = files.read_json(output) if output.exists() else {"setup": about}
    if not isinstance(report, dict) or report.get("setup") != about:
        raise LicError(f"{output} is of another machine, size or data: give a new --output")
    files.write_json(output, report)
    # Most of a check is compiling, so several share a GPU. A TPU serves one process.
    together = max((os.cpu_count() or 1) // 4, 1) if about["platform"] == "gpu" else 1

    failed = []
    for part in chosen or parts.ALL:
        results = report.setdefault(part, {})
        names = parts.FIXED_METHODS.get(part) or flags.methods or METHODS
        left = [name for name in names if not results.get(name, {}).get("passed")]
        workers = concurrent.futures.ThreadPoolExecutor(
            1 if part in parts.TIMED else flags.jobs or together
        )
        try:
            pending = {workers.submit(_attempt, part, name, setup): name for name in left}
            for done in concurrent.futures.as_completed(pending):
                results[name := pending[done]] = result = done.result()
                files.write_json(output, report)
                verdict = {True: "ok", False: "FAILED", None: "skipped"}[result["passed"]]
                detail = result.get("error", result.get("why", ""))
                print(part, name, verdict, f"on {about['platform']}", detail, flush=True)
                failed += [f"{part} {name}"] if result["passed"] is False else []
        finally:
            workers.shutdown(cancel_futures=True)
    if failed:
        raise LicError(f"{', '.join(failed)} failed: {output} has the figures")
    print(output)


COMMAND = c.Command(
    "accelerator.sh",
    f"Runs these parts, or the named ones: {', '.join(parts.ALL)}. Run it again to resume.",
    _run,
    (
        c.text(
            "output", "The report. Work files go in a folder beside it.", "runs/accelerator.json"
        ),
        c.choice("size", ("tiny", "paper"), "The size of the models.", "paper"),
        c.items("methods", f"Some of {', '.join(METHODS)}, with commas."),
        c.integer("jobs", "Checks at a time: on a GPU one for each four cores, else one."),
        c.text("compressai_python", "A Python that has CompressAI.", sys.executable),
    ),
    "PHOTO_FOLDER [PART...]",
)

if __name__ == "__main__":
    try:
        if {"-h", "--help"} & set(sys.argv):
            print(COMMAND.help().replace("lic-jax ", "experiments/", 1))
        else:
            COMMAND(sys.argv[1:])
    except LicError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("error: interrupted")
