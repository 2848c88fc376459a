# The setting of Wilson, Mackey and Wibisono, "Accelerating Rescaled Gradient Descent", with step
# sizes of our own. The paper compares rgd, argd, gd, nesterov and runge_kutta.
f_star: 0
stop: {steps: 2000, gap: 1.0e-30}
