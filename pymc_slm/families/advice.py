"""Which families a response would fit, for the errors of those that it does not."""

import numpy as np

from pymc_slm.families.response import Response


def refuse_outside(response: Response, bad: np.ndarray, fault: str, remedy: str = "") -> None:
    """Raise if a known response is `bad`, naming the rows and the families that take them all."""
    if (bad := bad & response.known).any():
        advice = f"Its values would fit family={_fitting(response.y[response.known])}."
        response.refuse(bad, fault, f"{remedy} {advice}".strip())


def _fitting(y: np.ndarray) -> str:
    is_whole, least, most = (y == np.round(y)).all(), y.min(), y.max()
    if is_whole and least >= 0:
        if most <= 1:
            return "'probit' or 'logit'"
        counts = "'poisson' or 'negative_binomial'"
        return f"{counts}, or as ratings 'ordinal_probit'" if most <= 10 else counts
    if least < 0:
        return "'gaussian' or 'student_t'"
    if least == 0:
        return "'tweedie'"
    return "'beta' or 'gamma'" if most < 1 else "'gamma' or 'weibull'"
