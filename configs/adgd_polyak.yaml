# Malitsky and Mishchenko: the baseline of Polyak's step on mushrooms.
extends: adgd_logistic_mushrooms.yaml
rule: polyak
