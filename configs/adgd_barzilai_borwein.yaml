# Malitsky and Mishchenko: the Barzilai–Borwein baseline on mushrooms.
extends: adgd_logistic_mushrooms.yaml
rule: {name: barzilai_borwein, variant: long}
