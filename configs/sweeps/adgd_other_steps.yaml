# Malitsky and Mishchenko, Figure 4: Barzilai–Borwein, Polyak and line searches, on mushrooms.
extends: ../adgd_logistic_mushrooms.yaml
sweep:
  grid:
    rule:
      - adgd
      - adgd_accel
      - polyak
      - {name: barzilai_borwein, variant: long}
      - {name: barzilai_borwein, variant: short}
      - {name: armijo, variant: grow, c: 0.5}
      - {name: nesterov, line_search: true, step_size: 100}
