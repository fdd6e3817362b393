"""CHOLMOD, through cvxopt, on a saved lower triangle."""

import os
import sys

from validation.benchmark.timing import announce, best_time

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # as our kernels run


def main() -> None:
    import cvxopt
    from cvxopt import cholmod

    with open(f"{sys.argv[1]}/precision.txt") as lines:
        rows, cols, values = (line.split() for line in lines)
    K = cvxopt.spmatrix(list(map(float, values)), list(map(int, rows)), list(map(int, cols)))
    analysis, factor = best_time(lambda: cholmod.symbolic(K))
    numeric = best_time(lambda: cholmod.numeric(K, factor))[0]
    logdet = 2 * sum(cvxopt.log(cholmod.diag(factor)))
    announce({"analyse": analysis, "factor": numeric, "logdet": logdet})


if __name__ == "__main__":
    main()
