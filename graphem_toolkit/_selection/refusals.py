"""Asking the plugins, before any work, about each kind of problem that they will be given.

What the user asked for must be possible. What GraphEM adds of its own accord is left out if a
plugin refuses it, and a sentence says so.
"""

from collections.abc import Callable

from graphem_core import RefusalError
from graphem_toolkit._task.noise import NoiseModel
from graphem_toolkit._task.task import Task

NO_RIDGE = "The weak Gaussian prior on the weights was left out"


def admit_noises(task: Task) -> tuple[list[NoiseModel], list[str]]:
    """The noise models that the E-step and the updates take, and what was left out."""
    refusals = {
        noise.name: refusal
        for noise in task.noises
        if (refusal := refusal_of(task.check_fit, noise, [], solver="auto"))
    }
    if len(refusals) == len(task.noises):
        raise next(iter(refusals.values()))
    by_reason: dict[str, list[str]] = {}
    for name, refusal in refusals.items():
        by_reason.setdefault(str(refusal), []).append(repr(name))
    return [noise for noise in task.noises if noise.name not in refusals], [
        f"The choice of noise left out {', '.join(names)}: {reason}"
        for reason, names in by_reason.items()
    ]


def refusal_of(
    check: Callable[..., None], *arguments: object, **more: object
) -> RefusalError | None:
    """The refusal that a check raises, if any."""
    try:
        check(*arguments, **more)
    except RefusalError as refusal:
        return refusal
    return None
