# Barré and d'Aspremont: their methods and baselines on the dual SVM.
extends: [../apg_svm_dual.yaml, ../shared/barre_rules.yaml]
