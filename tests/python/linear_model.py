"""Prints the test RMSE or loss of scikit-learn's linear model on the flats' `area` and `lot`.

Usage: linear_model.py TRAINING_CSV TEST_CSV
"""

import sys

import numpy as np
from sklearn import linear_model, metrics, pipeline, preprocessing

train, test = (
    np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 3, 4), encoding="utf-8")
    for path in sys.argv[1:]
)
has_classes = (train[:, 2] % 1 == 0).all()
last = linear_model.LogisticRegression(tol=1e-9) if has_classes else linear_model.Ridge()
model = pipeline.make_pipeline(preprocessing.StandardScaler(), last).fit(train[:, :2], train[:, 2])
if has_classes:
    print(metrics.log_loss(test[:, 2], model.predict_proba(test[:, :2])))
else:
    print(metrics.root_mean_squared_error(test[:, 2], model.predict(test[:, :2])))
