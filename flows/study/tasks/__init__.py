"""Gymnasium's classic control tasks, as the tables of a study. Each is the file beside this one that has its name."""

import tomllib
from pathlib import Path

from pipeline.errors import InputError, nearest_hint
from pipeline.network.network import Network


def task_text(env: str, policy: Network) -> str:
    """All of a study but its `[network]`."""
    files = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.toml"))}
    if env not in files:
        raise InputError(f"there are no equations for the task {env[:80]!r}{nearest_hint(env[:80], files)}")
    plant = tomllib.loads(text := files[env].read_text(encoding="utf-8"))["plant"]
    sizes = len(plant.get("observe", plant["states"])), len(plant.get("actions", plant["controls"]))
    if (policy.inputs, policy.outputs) != sizes:
        raise InputError(
            f"a policy for {env} has {sizes[0]} inputs and {sizes[1]} outputs, "
            f"but this one has {policy.inputs} and {policy.outputs}"
        )
    return text
