# Barré and d'Aspremont: their methods and baselines on least squares.
extends: [../apg_least_squares.yaml, ../shared/barre_rules.yaml]
