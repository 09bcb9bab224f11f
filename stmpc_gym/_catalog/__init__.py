"""The fixed lists: the Gymnasium ids, the built-in policies, and the ranges of seeds."""
