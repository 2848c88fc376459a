# Wilson, Mackey and Wibisono: the quartic loss from Hamiltonian descent.
extends: shared/wilson.yaml
problem: hamiltonian
rule: {name: rgd, order: 4, step_size: 0.3}
