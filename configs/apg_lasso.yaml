# Barré and d'Aspremont: the Lasso, with an estimated μ.
extends: shared/barre.yaml
problem: {name: least_squares, l1: 1.0e-2}
