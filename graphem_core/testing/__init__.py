"""The conformance kit: one line in a plugin's tests checks it against independent references.

A check that fails raises an AssertionError, which says what is wrong and on which input.
"""

# ruff: noqa: E402
from graphem_core._errors import import_extra as _import_extra

_import_extra("hypothesis", "testing", "graphem_core.testing")

from graphem_core.testing._check_estep import check_estep
from graphem_core.testing._check_model import check_model
from graphem_core.testing._check_pointwise import check_term, check_transform
from graphem_core.testing._check_prior import check_prior
from graphem_core.testing._check_solver import check_solver
from graphem_core.testing._check_update import check_update
from graphem_core.testing._estep_problems import estep_problems
from graphem_core.testing._mstep_problems import matrices, mstep_problems

__all__ = [
    "check_estep",
    "check_model",
    "check_prior",
    "check_solver",
    "check_term",
    "check_transform",
    "check_update",
    "estep_problems",
    "matrices",
    "mstep_problems",
]
