"""The one way into selection."""

import attrs
import numpy as np

from graphem_toolkit._common.progress import Progress, silent
from graphem_toolkit._selection.choice import Choice
from graphem_toolkit._selection.search import select_by_path
from graphem_toolkit._task.settings import Settings
from graphem_toolkit._task.task import Task


def select(task: Task, settings: Settings, progress: Progress = silent) -> Choice:
    """Choose all that the settings leave open. What is no edge is exactly zero in the answer."""
    choice = select_by_path(task, settings, progress)
    model = choice.model
    edges = task.with_lags(model.n_lags).edges(model)
    exact = model.replace(transition=np.where(edges, model.transition, 0.0))
    return attrs.evolve(choice, model=exact)
