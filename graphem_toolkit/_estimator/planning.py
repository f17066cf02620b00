"""From the estimator's parameters and the data to a checked plan, and from a plan to a fit."""

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from graphem_core import GraphEMError, InputError, Prior, StateSpaceModel
from graphem_core._checks import Array, check_count, check_jobs, check_number
from graphem_core._feasible import feasible_start
from graphem_core._inference import choose_estep, working_floats
from graphem_core._model import check_length
from graphem_core._mstep import as_priors, choose_solver
from graphem_core._resources import require_memory
from graphem_core._sequences import as_sequences
from graphem_priors import Laplace, Support
from graphem_toolkit._common.words import listed
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._runs import screening
from graphem_toolkit._runs.panel import Panel
from graphem_toolkit._selection.pilot import starting_model
from graphem_toolkit._selection.search import Choice, Progress, Search
from graphem_toolkit._task.parameters import edge_mask, known_model, make_search, with_lags
from graphem_toolkit._task.task import Mask, Task

if TYPE_CHECKING:
    from graphem_toolkit._estimator import GraphEM

_MOST_LAGS = 12


@attrs.frozen(eq=False, kw_only=True)
class Plan:
    """The data as the fits see them: (data - mean) / scale, with unusable columns blanked."""

    options: "GraphEM"
    panel: Panel
    names: list[Hashable]
    known: StateSpaceModel | None
    runs: list[Array]
    mean: Array
    scale: Array
    aside: list[int]
    warnings: list[str]

    def fit(self, progress: Progress) -> Fitted:
        """Search, over several numbers of lags if they are to be chosen."""
        choices: list[Choice] = []
        for p in self._lags_to_try():
            task, search = self.prepare(p)
            choices.append(search.run(task, self.options.n_jobs, progress))
            if (best := int(np.argmin([c.criterion for c in choices]))) < len(choices) - 2:
                break  # two more lags have not helped
        choice, warnings = choices[best], list(self.warnings)
        if not choice.fit.converged:
            warnings.append(f"EM {choice.fit.message}")
        warnings += screening.unit_root(choice.fit.model, self.names, task.n_rows)
        warnings += screening.lost_edges(
            self._edge_mask("required", 1), choice.fit.model, self.names
        )
        return Fitted(
            columns=self.panel.names,
            names=self.names,
            model=self._in_own_units(choice.fit.model),
            scores=choice.scores(),
            noise=choice.noise,
            noise_criteria={pilot.noise: pilot.criterion for pilot in choice.pilots},
            weight=choice.weight,
            criterion=search.criterion,
            path=choice.path,
            loss_history=choice.fit.loss_history,
            converged=choice.fit.converged,
            message=choice.fit.message,
            n_steps=[len(run) for run in self.runs],
            notes=self.panel.remarks("notes"),
            warnings=warnings,
        )

    def _lags_to_try(self) -> Sequence[int]:
        lags, lengths = self.options.lags, [len(run) for run in self.runs]
        if lags != "auto":
            if int(lags) >= max(lengths):
                raise InputError(
                    f"lags is {lags}, but no run has more than {max(lengths)} rows, so none shows "
                    f"an effect that late; use at most {max(lengths) - 1}."
                )
            return [int(lags)]
        fewest = self.known.n_lags if self.known else 1
        most = min(_MOST_LAGS, sum(lengths) // 20 + 1, max(lengths) - 1)
        return range(fewest, max(fewest, most) + 1)

    def prepare(self, lags: int) -> tuple[Task, Search]:
        """Check every choice against a model with this many lags, before any work."""
        options, N = self.options, len(self.names)
        require_memory(
            working_floats(sum(map(len, self.runs)), N * lags),
            f"A graph of {N:,} series and {lags} lags",
        )
        start = with_lags(self.known, lags) if self.known else starting_model(self.runs, lags)
        A, lags = start.transition, start.n_lags
        try:
            priors = as_priors(options.priors, A)
            search = make_search(options, priors, A)
        except InputError as error:
            if options.lags == "auto" and "shape" in str(error):
                raise InputError(
                    f"lags is 'auto', but a prior suits only one number of lags: {error} "
                    "Set lags to that number."
                ) from None
            raise

        usable = ~np.isin(np.arange(N), self.aside)
        forbidden, required = (self._edge_mask(name, lags) for name in ("forbidden", "required"))
        if (forbidden & required).any():
            raise InputError("required and forbidden name the same edge; remove it from one.")
        allowed = np.tile(np.outer(usable, usable), lags) & ~forbidden
        forced = feasible_start(np.zeros_like(A), priors) != 0  # edges that a range forces
        self._check_forced(forced, allowed, priors)
        required |= forced
        own = [search.penalty or Laplace(1), Support(allowed)] if search.tuned else []
        # Under a known model the states keep their units, and their noise says what those are.
        spread = np.sqrt(np.diagonal(start.transition_covariance)) if self.known else np.ones(N)
        task = Task(
            runs=self.runs,
            start=start,
            units=np.tile(spread, lags) / spread[:, None],
            allowed=allowed,
            required=required | np.eye(*A.shape, dtype=np.bool_),
            priors=priors,
            solver=choose_solver(
                options.solver, priors + (own or [Support(allowed)] * (not allowed.all())), A
            ),
            estep=choose_estep(options.estep, start, self.runs),
            tol=check_number("tol", options.tol),
            max_iter=check_count("max_iter", options.max_iter),
        )
        return task, search

    def _check_forced(self, forced: Mask, allowed: Mask, priors: list[Prior]) -> None:
        """Blame a clash on what the user passed, and not on the Support that stands for it."""
        if not len(clashes := np.argwhere(forced & ~allowed)):
            return
        try:
            feasible_start(np.zeros(allowed.shape), [*priors, Support(allowed)])
        except GraphEMError:
            target, source = (int(i) % len(self.names) for i in clashes[0])
            aside = [self.names[j] for j in (source, target) if j in self.aside]
            why = f"column {aside[0]!r} is set aside" if aside else "forbidden names it"
            raise InputError(
                f"priors keep the edge {self.names[source]!r} -> {self.names[target]!r} away from "
                f"zero, but {why}; let the priors allow zero there."
            ) from None

    def _edge_mask(self, argument: str, lags: int) -> Mask:
        return np.tile(edge_mask(argument, getattr(self.options, argument), self.names), lags)

    def units(self, lags: int) -> Array:
        """A transition of the fits, times this, is in the data's own units."""
        scale = np.ones(len(self.names)) if self.known else self.scale
        return np.asarray(scale[:, None] / np.tile(scale, lags))

    def _in_own_units(self, model: StateSpaceModel) -> StateSpaceModel:
        if self.known:
            return model
        Q, R = model.transition_covariance.copy(), model.observation_covariance.copy()
        Q[self.aside, self.aside], R[self.aside, self.aside] = 1, 0
        variances, stacked = np.outer(self.scale, self.scale), np.tile(self.scale, model.n_lags)
        return StateSpaceModel(
            transition=model.transition * self.units(model.n_lags),
            transition_covariance=Q * variances,
            observation_covariance=R * variances,
            observation_offset=self.mean,
            initial_covariance=model.initial_covariance * np.outer(stacked, stacked),
        )


def make_plan(options: "GraphEM", panel: Panel) -> Plan:
    """Check the data, and standardise them unless the model is known."""
    check_jobs(options.n_jobs)
    if not isinstance(options.lags, str) or options.lags != "auto":
        check_count("lags (unless 'auto')", options.lags)
    known, n_series = known_model(options.model, panel), len(panel.names)
    warnings = [*panel.remarks("warnings"), *screening.check_size(panel)]
    warnings += screening.stacked_runs(panel)
    require_memory(working_floats(sum(map(len, panel.values)), n_series), f"{n_series:,} series")
    names, aside = panel.names, {}
    mean: Array = np.zeros(n_series)
    scale: Array = np.ones(n_series)
    if known:
        runs = matched_runs(known, panel)
        warnings += screening.idle_sensors(panel)
        warnings += screening.hidden_states(known)
        H = known.observation
        if H.shape[-1] != n_series or np.any(H * (1 - np.eye(n_series))):
            names = [f"state{i + 1}" for i in range(known.n_states)]
    else:
        mean, scale = screening.moments(panel)
        runs = [(run - mean) / scale for run in panel.values]
        aside = screening.unusable(panel, np.concatenate(runs))
        for run, j in itertools.product(runs, aside):
            run[:, j] = np.nan
        warnings += [f"Column {names[j]!r} {why}, so it gets no edges." for j, why in aside.items()]
        warnings += screening.oddities(runs, names)
        warnings += screening.seasons(panel, runs)
    return Plan(
        options=options,
        panel=panel,
        names=names,
        known=known,
        runs=runs,
        mean=mean,
        scale=scale,
        aside=list(aside),
        warnings=warnings,
    )


def matched_runs(model: StateSpaceModel, panel: Panel) -> list[Array]:
    """The runs, checked against the sizes of a model."""
    if len(panel.names) != model.n_obs:
        raise InputError(
            f"data has {len(panel.names)} columns ({listed(panel.names)}) but model observes "
            f"{model.n_obs}; pass one column for each row of its observation matrix."
        )
    longest = max(map(len, panel.values))
    check_length(model, longest, f"data has {longest} rows")
    return as_sequences(model, panel.values)
