"""Writes arrows.npz: noisy arrows that point left or right, so that a flip changes the class.

Usage: write_arrows.py SIDE COUNT
"""

import sys

import numpy as np

side, count = map(int, sys.argv[1:])
random = np.random.default_rng(0)
x = random.integers(90, size=(count, side, side), dtype="u1")
y = [index % 2 for index in range(count)]
for image, label in zip(x, y, strict=True):
    top, left = random.integers(side - 4, size=2)
    for row in range(5):
        image[top + row, left + (abs(row - 2) if label else 3 - abs(row - 2))] = 255
np.savez("arrows.npz", x=x, y=y)
print("null")
