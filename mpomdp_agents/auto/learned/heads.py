"""A network with one hidden layer, as the actor and the critic each are."""

import numpy as np

from mpomdp_agents.auto.learned.layers import Matrix, rectify, rectify_gradient
from mpomdp_agents.auto.learned.optimizer import Optimizer

QUIET = 0.01  # of an output layer's first weights, so that it starts with no opinion
OUTPUT_PACE = 4  # times the learning rate


def new_weights(inputs: int, outputs: int, random: np.random.Generator, size: float = 1) -> Matrix:
    return (random.standard_normal((inputs, outputs)) * size / inputs**0.5).astype(np.float32)


class Head:
    def __init__(self, hidden: Matrix, output: Matrix) -> None:
        self.hidden, self.output = Optimizer(hidden, 1), Optimizer(output, OUTPUT_PACE)
        self.activations: Matrix = np.zeros((0, len(output)), np.float32)

    def weights(self) -> list[Matrix]:
        return [self.hidden.weights, self.output.weights]

    def forward(self, inputs: Matrix) -> Matrix:
        self.activations = inputs @ self.hidden.weights
        rectify(self.activations)
        return self.activations @ self.output.weights

    def descend(self, inputs: Matrix, d_outputs: Matrix, columns: slice, rate: float) -> Matrix:
        """Learn from the first rows of the last pass. It returns those columns' gradient."""
        inputs, activations = inputs[: len(d_outputs)], self.activations[: len(d_outputs)]
        d_hidden = d_outputs @ self.output.weights.T
        rectify_gradient(activations, d_hidden)
        d_inputs = d_hidden @ self.hidden.weights[columns].T
        self.hidden.descend(inputs, d_hidden, rate)
        self.output.descend(activations, d_outputs, rate)
        return d_inputs
