"""Fuzzing of the decoders. docs/faults.md says how to run it."""
