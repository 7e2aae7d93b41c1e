"""Each setting, defined once: as a flag, a key of a settings file, and a Python keyword.

Nothing heavy is imported until a value needs it, since `--help` loads all of this.
"""
