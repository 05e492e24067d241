"""A step: trains a one-layer model once, then says of each image whether the model reads it right."""

from types import ModuleType
from typing import Any

import numpy
import penstock
from sklearn.datasets import load_digits

TRAINING_IMAGES = 1000


def digits() -> tuple[Any, Any]:
    """The 1,797 images of 8 x 8 pixels, from 0 to 16, that come with scikit-learn, and their labels."""
    images, labels = load_digits(return_X_y=True)
    return images.astype(numpy.uint8), labels


def array_library() -> tuple[ModuleType, str]:
    """CuPy if it can use the slot's card, and else NumPy."""
    try:
        import cupy

        cupy.zeros(1).sum()
    # Besides ImportError, CuPy has errors of its own for a missing driver or card.
    except Exception as error:  # noqa: BLE001
        print(f"not using the GPU: {error}")
        return numpy, "NumPy on the CPU"
    return cupy, "CuPy"


def features(xp: ModuleType, images: Any) -> Any:
    """Pixels from 0 to 1, and a constant for the bias."""
    return xp.hstack([xp.asarray(images) / 16, xp.ones((len(images), 1))])


def train(xp: ModuleType) -> Any:
    """Softmax regression by gradient descent."""
    images, labels = digits()
    inputs = features(xp, images[:TRAINING_IMAGES])
    wanted = xp.eye(10)[xp.asarray(labels[:TRAINING_IMAGES])]
    weights = xp.zeros((inputs.shape[1], 10))
    for _ in range(500):
        odds = xp.exp(inputs @ weights)
        weights -= inputs.T @ (odds / odds.sum(axis=1, keepdims=True) - wanted) / TRAINING_IMAGES
    return weights


def main() -> None:
    with penstock.Stage() as stage:
        xp, library = array_library()
        weights = train(xp)
        place = f"GPU {','.join(stage.slot.gpus)}, {library}"
        for batch in stage.batches(256):
            rows = numpy.frombuffer(b"".join(batch), numpy.uint8).reshape(len(batch), -1)
            guesses = (features(xp, rows[:, 1:]) @ weights).argmax(axis=1).tolist()
            for label, guess in zip(rows[:, 0], guesses, strict=True):
                stage.emit(f"{place}: {'right' if label == guess else 'wrong'}")


if __name__ == "__main__":
    main()
