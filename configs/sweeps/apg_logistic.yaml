# Barré and d'Aspremont: their methods and baselines on logistic regression.
extends: [../apg_logistic.yaml, ../shared/barre_rules.yaml]
