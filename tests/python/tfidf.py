"""Prints how far a linear model's predictions on a run's text are from scikit-learn's TF-IDF."""

import csv
import json
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file
from sklearn.feature_extraction.text import TfidfVectorizer

texts = [row["message"] for row in csv.DictReader(Path("rows.csv").read_text().splitlines())]
(column,) = json.loads(Path("run/preprocessing.json").read_text())["input"]["columns"]
kinds = {
    "words": TfidfVectorizer(token_pattern=r"\w+|[^\w\s]", ngram_range=(1, 2)),
    "ngrams": TfidfVectorizer(analyzer="char", ngram_range=(3, 5)),
}
# Unlike `char_wb`, this doesn't count a word that is shorter than the n-gram.
of_word = kinds["ngrams"].build_analyzer()
kinds["ngrams"].analyzer = lambda text: [
    run for word in text.split() for run in of_word(f" {word} ")
]
parts = []
for kind, vectorizer in kinds.items():
    matrix = vectorizer.set_params(min_df=2, sublinear_tf=True).fit_transform(texts).toarray()
    terms = [term for term, _ in column["vocabulary"][kind]]
    assert sorted(terms) == sorted(vectorizer.vocabulary_)
    parts.append(matrix[:, [vectorizer.vocabulary_[term] for term in terms]] / 2**0.5)
weights = load_file("run/model.safetensors")
weight, bias = (next(weights[key] for key in weights if own in key) for own in ("weight", "bias"))
logits = np.hstack(parts) @ weight.T + bias
found = np.loadtxt("answers.csv", delimiter=",", skiprows=1, usecols=(2, 3))
print(np.abs(np.log(found[:, 1] / found[:, 0]) - logits[:, 1] + logits[:, 0]).max())
