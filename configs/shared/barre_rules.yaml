# The methods that Barré and d'Aspremont compare.
sweep:
  grid:
    rule:
      - {name: apg_polyak, variant: momentum}
      - {name: apg_polyak, variant: estimate_sequence}
      - gd
      - nesterov
      - {name: nesterov, restart: gap}
