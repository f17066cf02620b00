"""The estimator's methods that ask what the graph implies."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from graphem_toolkit._result.effects import effects
from graphem_toolkit._result.explanations import explain
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.responses import impulse_responses
from graphem_toolkit._result.shares import variance_shares


class Questions:
    """Each answer is a table whose ``attrs["notes"]`` says how to read it."""

    @property
    def _fitted(self) -> Fitted:
        raise NotImplementedError

    def impulse_responses(
        self, n_steps: int = 10, level: float = 0.9, *, shocks: Any = None
    ) -> pd.DataFrame:
        """What a shock of one standard deviation to each series does to all, step by step.

        Parameters
        ----------
        n_steps : int
            The last step to follow, from 0.
        level : float
            The coverage of the intervals.
        shocks : a name or a list of names
            The series to shock. By default each in turn.

        Returns
        -------
        DataFrame
            shock, response, step, mean, lower and upper. ``attrs["notes"]`` says how to read it.
        """
        return impulse_responses(self._fitted, n_steps, level, shocks)

    def effects(
        self, n_steps: int = 10, level: float = 0.9, *, sources: Any = None
    ) -> pd.DataFrame:
        """How much each series changes if another is held one unit higher, in the data's units.

        This is what an intervention would do only if no common cause was left out.

        Parameters
        ----------
        n_steps : int
            The step at which the change is taken. The hold starts at step 0.
        level : float
            The coverage of the intervals.
        sources : a name or a list of names
            The series or inputs to hold. By default each in turn.

        Returns
        -------
        DataFrame
            source, target, direct, indirect and total, and lower and upper for the total. The
            direct effect passes through no third series. ``attrs["notes"]`` says how to read it.
        """
        return effects(self._fitted, n_steps, level, sources)

    def variance_shares(
        self, n_steps: int = 10, generalised: bool = False, *, bound: str | None = None
    ) -> pd.DataFrame:
        """Whose shocks are behind the error of each series' forecast, as shares of its variance.

        Parameters
        ----------
        n_steps : int
            How far ahead the forecast is.
        generalised : bool
            Let each shock come with what usually moves with it in the same step, so that no order
            among the series is needed. These shares give Diebold and Yilmaz's connectedness.
        bound : "lower" or "upper"
            Give each share's least or greatest value, where the data cannot tell which series
            moves first. Those need not add up.

        Returns
        -------
        DataFrame
            ``[target, source]``, with a further column for each hidden driver. Rows add up to 1.
            ``attrs["notes"]`` says how to read it.
        """
        return variance_shares(self._fitted, n_steps, generalised, bound)

    def explain(self, data: Any, series: Hashable, *, bound: str | None = None) -> Any:
        """Split one series, row by row, among the shocks where its departures began.

        Parameters
        ----------
        data : array, DataFrame or list of runs
            As for `fit`, with the fit's columns.
        series : name
        bound : "lower" or "upper"
            As for `variance_shares`.

        Returns
        -------
        DataFrame, or one for each run in a list
            The data's rows, with a column for the shocks of each series, then for each hidden
            driver and input, "baseline" and "noise". Rows add up to the series, on the fitted
            scale if it was transformed. ``attrs["notes"]`` says how to read it.
        """
        panel = self._fitted.panel(data)
        tables, notes = explain(self._fitted, panel.runs, series, bound)
        joined = tables if panel.runs[0].stacked else panel.unwrap(tables)
        for table in joined if isinstance(joined, list) else [joined]:
            table.attrs["notes"] = notes
        return joined
