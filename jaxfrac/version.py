"""The versions of the package and of its stored formats."""

VERSION = "0.1.0"
RESULT_FORMAT = 1
STUDY_FORMAT = 1
CHECKPOINT_FORMAT = 1
