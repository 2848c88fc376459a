# Barré and d'Aspremont: their methods and baselines on matrix completion.
extends: [../apg_completion.yaml, ../shared/barre_rules.yaml]
