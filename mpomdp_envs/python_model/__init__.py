"""Problems written in plain Python, run by the same compiled code as any other."""

from mpomdp_envs.python_model.interface import PythonModel

__all__ = ["PythonModel"]
