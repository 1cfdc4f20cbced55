"""The operator. It watches the cluster, owns queues, and carries out the decisions that `core` makes."""
