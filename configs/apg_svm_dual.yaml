# Barré and d'Aspremont: the dual of a support vector machine, with an estimated μ.
extends: shared/barre.yaml
problem: {name: svm_dual, c: 0.1}
