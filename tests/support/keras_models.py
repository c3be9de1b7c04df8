"""Seeded random Keras models over all the layers that polymarch reads, built and saved by Keras itself."""

import os

import numpy as np

from tests.support.onnx_graphs import FAR

os.environ["KERAS_BACKEND"] = "numpy"

import keras
from keras import layers

ACTIVATIONS = (None, "linear", "relu", "relu6", "leaky_relu", "hard_tanh")


def random_model(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def dense(units=4):
        return layers.Dense(units, activation=pick(*ACTIVATIONS), use_bias=pick(True, False))

    def on_a_grid(x):
        x = layers.Reshape(pick((2, 2), (-1, 2), (2, 1, 2)))(dense()(x))
        along = [
            lambda: layers.PReLU(shared_axes=pick(None, [1])),
            lambda: layers.BatchNormalization(axis=pick(1, -1), center=pick(True, False), scale=pick(True, False)),
            lambda: layers.Normalization(
                axis=pick(1, -1), mean=[0.5, -1], variance=[2, 0.25], invert=pick(True, False)
            ),
            lambda: dense(3),
        ]
        x = pick(*along)()(x)
        x = layers.Concatenate(axis=pick(1, -1))([x, layers.ReLU()(x)])
        return layers.Flatten(data_format=pick("channels_last", "channels_first"))(x)

    def merged(x):
        kind = pick(layers.Add, layers.Subtract, layers.Average, layers.Maximum, layers.Minimum)
        return kind()([dense()(x) for _ in range(2 if kind is layers.Subtract else pick(2, 3))])

    def far_bound(x):
        kind, sign = pick((layers.Maximum, -1), (layers.Minimum, 1))
        return kind()([x, layers.Rescaling(0.0, offset=sign * pick(*FAR))(x)][:: pick(1, -1)])

    def passive(x):
        kind = pick(layers.Dropout, layers.GaussianNoise, layers.GaussianDropout, layers.AlphaDropout)
        return layers.ActivityRegularization(l1=0.1)(layers.Identity()(kind(0.3)(x, **pick({}, {"training": False}))))

    # No slope is above 1: there the NumPy backend takes a maximum, unlike the others and the documentation.
    steps = [
        on_a_grid,
        merged,
        far_bound,
        passive,
        lambda x: dense()(x),
        lambda x: layers.Dense(3, activation=layers.LeakyReLU(0.1))(x),
        lambda x: layers.Activation(pick(*ACTIVATIONS[1:]))(x),
        lambda x: layers.ReLU(max_value=pick(None, 0.0, 0.5, *FAR), negative_slope=pick(0.0, 0.3))(x),
        lambda x: layers.LeakyReLU(pick(0.0, 0.3, 1.0))(x),
        lambda x: layers.BatchNormalization(epsilon=pick(1e-3, 0.5), momentum=0.5)(x),
        lambda x: layers.Rescaling(pick(-2.0, 0.1), offset=pick(0.0, 1.5))(x),
        lambda x: keras.Sequential([keras.Input(x.shape[1:]), dense(), dense(3)])(x),
    ]
    x = start = keras.Input((pick(1, 2, 3),))
    for number in random.permutation(len(steps))[:4]:
        x = steps[number](x)
    model = keras.Model(start, dense(2)(x))
    for weight in model.weights:
        values = 0.7 * random.normal(size=weight.shape)
        weight.assign(np.abs(values) + 0.1 if "variance" in weight.name else values)
    return model
