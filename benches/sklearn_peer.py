"""Prints, as JSON, the seconds that scikit-learn takes to a gap on logistic regression.

It gets the loosest tolerance that reaches the gap, found beforehand, and its median of five fits.

Usage: sklearn_peer.py LIBSVM_FILE L2 F_STAR GAP SOLVER
"""

import json
import sys
import time
from statistics import median

import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

rows, labels = load_svmlight_file(sys.argv[1])
rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
signs = np.where(labels == labels.max(), 1.0, -1.0)
l2, f_star, gap = map(float, sys.argv[2:5])


def fit(tolerance: float) -> tuple[float, float]:
    """The seconds taken, and the gap reached."""
    model = LogisticRegression(
        C=1 / (l2 * len(signs)), fit_intercept=False, solver=sys.argv[5], tol=tolerance
    )
    started = time.perf_counter()
    x = model.fit(rows, signs).coef_[0]
    seconds = time.perf_counter() - started
    return seconds, np.logaddexp(0, -signs * (rows @ x)).mean() + l2 / 2 * (x @ x) - f_star


loosest = next(tolerance for tolerance in 0.5 ** np.arange(5, 40) if fit(tolerance)[1] <= gap)
print(json.dumps(median(fit(loosest)[0] for _ in range(5))))
