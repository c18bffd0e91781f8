"""A released import path. The model's sections are in `sections.py`, and the question's in `question.py`."""

from oedengine.problem.question import *  # noqa: F403
from oedengine.problem.sections import *  # noqa: F403
