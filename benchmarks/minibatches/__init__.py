"""Trains small models on minibatches, with and without a learning rate to tune."""
