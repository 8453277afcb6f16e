"""`squicx.certify` for the matrices of several groups."""

import math
from typing import Any

from squicx.errors import InputError
from squicx.grouped.session import open_groups
from squicx.problem.groups import as_groups, naming
from squicx.problem.options import Options
from squicx.problem.penalty import Alpha
from squicx.problem.start import to_judge


def certify_groups(
    data: Any, cut: dict[str, Any], precisions: Any, alpha: Alpha, method: Any, options: Options
) -> float:
    """`cut` has those of `labels`, `window` and `step` that were given."""
    if not method.takes_groups or method.beta is None:
        raise InputError(
            'Several groups are judged together. Give all their data, method="joint", beta, and '
            "the other settings of the fit."
        )
    groups = as_groups(data, **cut, covariates=options.covariates, missing=options.missing)
    with open_groups(groups, method, options) as session:
        matrices = []
        for group, given in session.for_each_group("precision", precisions).items():
            with naming(group):
                matrix = to_judge(given, session.names)
            if matrix is None:
                return math.inf
            matrices.append(matrix)
        return session.engine.certify(alpha, method.beta, matrices)
