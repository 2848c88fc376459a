# Malitsky and Mishchenko: a rank-10 factorisation of MovieLens 100K.
extends: shared/convex.yaml
data: movielens_100k
problem: {name: matrix_factorization, rank: 10}
rule: adgd
stop: {gap: 1.0e-6}  # the loss is about 4e5, so smaller gaps are rounding
