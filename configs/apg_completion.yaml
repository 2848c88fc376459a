# Barré and d'Aspremont: matrix completion on synthetic data, with an estimated μ.
extends: shared/convex.yaml
data: {name: low_rank, rows: 30, columns: 30, rank: 5, observed: 0.5}
problem: {name: matrix_completion, nuclear: 0.1}
rule: apg_polyak
stop: {gap: 1.0e-10}
