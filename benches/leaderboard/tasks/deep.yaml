data: {name: fashion_mnist, validation: 0.1}
model: [&hidden {linear: 64}, relu, *hidden, relu, *hidden, relu, *hidden, relu,
        *hidden, relu, *hidden, relu, *hidden, relu, *hidden, relu, linear]
stop: {steps: 2000}
