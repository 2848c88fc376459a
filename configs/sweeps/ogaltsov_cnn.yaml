# Ogaltsov et al., Figure 1, task 4.
extends: [ogaltsov.yaml, ../ogaltsov_cnn.yaml]
