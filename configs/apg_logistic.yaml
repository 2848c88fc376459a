# Barré and d'Aspremont: ℓ2-regularised logistic regression, with an estimated μ.
extends: shared/barre.yaml
problem: {name: logistic, l2: 1.0e-3}
