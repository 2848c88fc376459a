# A small transformer, causal on text: 478,976 parameters at a context of 128 bytes.
family: transformer
layers: 2
width: 128
heads: 4
