# Wilson, Mackey and Wibisono, Figure 1: the Hamiltonian loss.
extends: ../rescaled_hamiltonian.yaml
sweep:
  grid:
    rule:  # each with the best step size of 0.003, 0.01, 0.03, 0.1, 0.3, 1 and 3
      - {name: rgd, step_size: 0.3}
      - {name: argd, step_size: 0.3}
      - {name: argd_ms, step_size: 0.1}
      - {name: gd, step_size: 0.01}
      - {name: nesterov, step_size: 0.01}
      - {name: runge_kutta, step_size: 0.1}
