# Malitsky and Mishchenko, Figure 1: the same on covtype.
extends: [adgd_logistic.yaml, ../adgd_logistic_covtype.yaml]
