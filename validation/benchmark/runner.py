"""Run each measurement in a process of its own, which prints its figures as one line of JSON.

The commanding process imports nothing heavy, since a child's peak memory starts from its parent's.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
PEERS = Path(__file__).parent / "peers"
# Seconds after which a process is stopped. spreg inverts I - rho W, which a large n rules out.
OUR_LIMIT, PEER_LIMITS = 660, {"spreg": 30, "cvxopt": 60, "glmmTMB": 300, "lme4": 300}
USUAL_LIMIT = 90
R_SCRIPTS = {"spatialreg": "spatialreg.R", "glmmTMB": "groups.R", "lme4": "groups.R"}

Figures = dict[str, Any]


class Failure(Exception):
    """A measurement gave no figures. The message goes in the table."""


class Runner:
    def __init__(self, data: Path, output: Path, largest: int | None) -> None:
        self.data, self.largest = data, largest
        self.folder, self.environments = output / "benchmark", output / "environments"
        self.folder.mkdir(parents=True, exist_ok=True)
        self._done: dict[str, Figures | Failure] = {}

    def size(self, n: int) -> int:
        return min(n, self.largest or n)

    def ours(
        self, task: str, environment: dict[str, str] | None = None, **arguments: Any
    ) -> Figures:
        """Call a function of `validation.benchmark.tasks`."""
        command = [sys.executable, "-m", "validation.benchmark.tasks", str(self.data), task]
        label = "-".join(map(str, [task, *(Path(str(value)).name for value in arguments.values())]))
        return self._run(label, [*command, json.dumps(arguments)], OUR_LIMIT, environment)

    def peer(self, name: str, problem: str, *arguments: str) -> Figures:
        """Run a script of peers/ on an exported problem."""
        if name in R_SCRIPTS:
            command = [_rscript(name), str(PEERS / R_SCRIPTS[name])]
        else:
            script = f"validation.benchmark.peers.run_{name}{'_panel' * (problem == 'panel')}"
            command = [self._python(name), "-m", script]
        folder = self.folder / "inputs" / problem
        if name != "cvxopt" and problem not in ("panel", "groups", "crossed"):
            # The others' own tasks save their input.
            self.ours("export", problem=problem, folder=str(folder))
        label = "-".join([name, problem, *arguments])
        return self._run(
            label, [*command, str(folder), *arguments], PEER_LIMITS.get(name, USUAL_LIMIT)
        )

    def _run(
        self, label: str, command: list[str], limit: int, environment: dict[str, str] | None = None
    ) -> Figures:
        """Jobs of one run share a measurement that they both need."""
        key = json.dumps([command, environment])
        if key not in self._done:
            self._done[key] = _measure(command, self.folder / f"{label}.log", limit, environment)
        if isinstance(outcome := self._done[key], Failure):
            raise outcome
        return outcome

    def _python(self, package: str) -> str:
        """The interpreter of an environment that holds only this peer, made on first use."""
        folder = self.environments / package
        python, ready = str(folder / "bin" / "python"), folder / "installed"
        install = ["uv", "pip", "install", "--python", python, package]
        recipes = [[["uv", "venv", "--python", "3.12", str(folder)], install]]
        if package == "neighbayes":  # its scikit-sparse has no wheel, and needs SuiteSparse 7
            create = ["micromamba", "create", "-y", "-p", str(folder), "-c", "conda-forge"]
            recipes.append([[*create, "python=3.12", "scikit-sparse>=0.5"], install])
        with (self.folder / f"install-{package}.log").open("a") as log:
            for recipe in recipes:
                if ready.exists():
                    break
                shutil.rmtree(folder, ignore_errors=True)
                if all(_succeeds(step, log) for step in recipe):
                    ready.touch()
        if not ready.exists():
            raise Failure(f"missing (see install-{package}.log)")
        return python


def _succeeds(command: list[str], log: Any) -> bool:
    found = shutil.which(command[0]) is not None
    return found and subprocess.run(command, stdout=log, stderr=log).returncode == 0


def _rscript(package: str) -> str:
    check = ["Rscript", "-e", f'stopifnot(nzchar(system.file(package = "{package}")))']
    if not _succeeds(check, subprocess.DEVNULL):
        raise Failure(f"missing (apt-get install r-cran-{package.lower()})")
    return "Rscript"


def _measure(
    command: list[str], log: Path, limit: int, environment: dict[str, str] | None
) -> Figures | Failure:
    # Python keeps bytecode by default. Some containers turn that off, which slows every import.
    bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(log.parent / "bytecode")}
    with log.open("w") as stream:
        process = subprocess.Popen(
            command,
            stdout=stream,
            stderr=stream,
            cwd=ROOT,
            env=os.environ | bytecode | (environment or {}),
            process_group=0,
        )
    timer = threading.Timer(limit, os.killpg, (process.pid, signal.SIGKILL))
    timer.start()
    try:
        _, status, usage = os.wait4(process.pid, 0)
    except KeyboardInterrupt:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    finally:
        expired = timer.finished.is_set()
        timer.cancel()
    process.returncode = os.waitstatus_to_exitcode(status)
    lines = [line for line in log.read_text().splitlines() if line.startswith('{"')]
    if process.returncode or not lines:
        return Failure(f"stopped after {limit} s" if expired else f"failed (see {log.name})")
    unit = 1 if sys.platform == "darwin" else 1024
    return json.loads(lines[-1]) | {"bytes": usage.ru_maxrss * unit}
