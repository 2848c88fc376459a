"""Prints, as JSON, scikit-learn's scores for the output of `train predict`.

Usage: check_scores.py PREDICTIONS_CSV LABELLED_CSV TRAINING_CSV. The target is the last column.
"""

import csv
import json
import sys
from pathlib import Path

import numpy as np
from sklearn import dummy, metrics

predicted, labelled, training = (
    list(csv.reader(Path(path).read_text().splitlines())) for path in sys.argv[1:]
)
is_regression = predicted[0][1] == "prediction"
answers, truths, seen = (
    np.array([row[column] for row in rows[1:]], dtype=float if is_regression else str)
    for rows, column in [(predicted, 1), (labelled, -1), (training, -1)]
)
trivial = dummy.DummyRegressor() if is_regression else dummy.DummyClassifier()
baseline = trivial.fit(seen[:, None], seen).predict(truths[:, None])
score = metrics.root_mean_squared_error if is_regression else metrics.accuracy_score
name = "rmse" if is_regression else "accuracy"
scores = {name: score(truths, answers), f"baseline_{name}": score(truths, baseline)}

if is_regression:
    scores["r2"] = metrics.r2_score(truths, answers)
    scores["mae"] = metrics.mean_absolute_error(truths, answers)
else:
    classes = [heading.removeprefix("p_") for heading in predicted[0][2:]]
    scores["balanced_accuracy"] = metrics.balanced_accuracy_score(truths, answers)
    scores["confusion"] = metrics.confusion_matrix(truths, answers, labels=classes).tolist()
    by_class = metrics.precision_recall_fscore_support(
        truths, answers, labels=classes, zero_division=np.nan
    )
    keys = ["precision", "recall", "f1", "samples"]
    scores["classes"] = [
        {
            key: None if np.isnan(value) else float(value)
            for key, value in zip(keys, one, strict=True)
        }
        for one in zip(*by_class, strict=True)
    ]
    if len(classes) == 2:
        probabilities = [float(row[3]) for row in predicted[1:]]
        scores["auc"] = metrics.roc_auc_score(truths == classes[1], probabilities)

draws = np.random.default_rng(0).integers(len(truths), size=(4000, len(truths)))
each = (answers - truths) ** 2 if is_regression else answers == truths
bootstrap = each[draws].mean(1) ** (0.5 if is_regression else 1)
print(json.dumps({"scores": scores, "bootstrap_error": bootstrap.std()}))
