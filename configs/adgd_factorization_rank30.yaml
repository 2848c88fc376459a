# Malitsky and Mishchenko: a rank-30 factorisation of MovieLens 100K.
extends: adgd_factorization_rank10.yaml
problem: {rank: 30}
