"""Real sentence embeddings: the glosses of WordNet 3.0 (Princeton University), by all-MiniLM-L6-v2.

It needs Debian's package wordnet-base, and fetches the model's ONNX form from Hugging Face. The vectors are kept in
build/, since they take some minutes to make.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.support.processes import ROOT

WORDNET, MODEL = Path("/usr/share/wordnet"), "Xenova/all-MiniLM-L6-v2"
CACHE = ROOT / "build" / "glosses.npz"


class Glosses(NamedTuple):
    topics: np.ndarray
    """WordNet's own class of each, such as 5 for animals and 13 for foods."""
    vectors: np.ndarray
    """As the model is meant to be used: the mean over the tokens, at unit length."""
    first_tokens: np.ndarray
    """As a wrong setting would give them: the first token's vector, at unit length."""


def glosses():
    if not CACHE.exists():
        files = (WORDNET / f"data.{part}" for part in ("noun", "verb", "adj", "adv"))
        lines = [line for file in files for line in file.read_text().splitlines() if not line.startswith(" ")]
        texts = [line.partition("| ")[2].partition(";")[0].strip() for line in lines]
        CACHE.parent.mkdir(exist_ok=True)
        np.savez(CACHE, np.array([int(line.split()[1]) for line in lines]), *embedded(texts))
    with np.load(CACHE) as stored:
        return Glosses(*stored.values())


def embedded(texts):
    from huggingface_hub import hf_hub_download
    from onnxruntime import InferenceSession
    from tokenizers import Tokenizer

    model = InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    means, firsts = np.empty((2, len(texts), 384), np.float32)
    for some in np.array_split(np.argsort(list(map(len, texts))), len(texts) // 128):
        tokens = tokenizer.encode_batch([texts[i] for i in some])
        ids, mask = (np.array([getattr(one, field) for one in tokens]) for field in ("ids", "attention_mask"))
        ids, mask = (padded[:, : mask.sum(axis=1).max()].astype(np.int64) for padded in (ids, mask))
        (states,) = model.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids})
        means[some], firsts[some] = np.einsum("ijk,ij->ik", states, mask), states[:, 0]
    return [vectors / np.linalg.norm(vectors, axis=1, keepdims=True) for vectors in (means, firsts)]
