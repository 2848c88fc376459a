# Barré and d'Aspremont: least squares, with an estimated μ.
extends: shared/barre.yaml
problem: least_squares
