data: {name: w8a, test: 0.2, validation: 0.1}
model: [{linear: 64}, relu, {linear: 64}, relu, linear]
stop: {steps: 1000}
