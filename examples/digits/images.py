"""A source: the digits that the model is not trained on, each as a byte for its label and 64 for its pixels."""

import penstock
from recognise import TRAINING_IMAGES, digits

with penstock.Stage() as stage:
    images, labels = digits()
    first = int(stage.restored[0]) if stage.restored else TRAINING_IMAGES
    for number in range(first, len(labels)):
        stage.emit(bytes([labels[number], *images[number]]))
        stage.save(b"%d" % (number + 1))
