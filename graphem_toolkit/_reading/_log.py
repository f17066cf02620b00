"""What a read has to tell, in words that suit the command line or Python."""

from collections.abc import Hashable

import attrs

from graphem_toolkit._common.words import quote


@attrs.define
class Log:
    """Notes and warnings, gathered as a table is read.

    ``unit`` is what the labels of the rows count, as a message calls it.
    """

    from_file: bool
    unit: str = "row"
    notes: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)

    def place(self, row: Hashable, column: Hashable) -> str:
        """Name a cell."""
        return f"{self.unit} {row}, column {quote(column)}"

    def advice(self, *, flag: str, python: str) -> str:
        """Choose the remedy that the reader of the message can act on."""
        return flag if self.from_file else python
