# Barré and d'Aspremont: their methods and baselines on the Lasso.
extends: [../apg_lasso.yaml, ../shared/barre_rules.yaml]
