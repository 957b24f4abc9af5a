"""From a study to a model file: snapshots, clusters, bases and operators."""
