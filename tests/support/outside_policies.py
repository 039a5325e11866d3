"""Policies that the tests of the command name as module:function."""

import os
import signal
import time
from pathlib import Path


def always(env, action=0, pause=0.0):
    time.sleep(pause)
    return lambda observations: dict.fromkeys(observations, action)


def sampling(env, pause=0.0):
    time.sleep(pause)
    return lambda observations: {agent: env.action_space(agent).sample() for agent in observations}


def unlucky(env, raises_at=None, dies_at=None, unless=None):
    """Fails in the episodes with these seeds, unless a file exists."""

    class Policy:
        def reset(self, seed):
            if unless and Path(unless).exists():
                return
            if seed == raises_at:
                raise RuntimeError("out of\nluck")
            if seed == dies_at:
                os.kill(os.getpid(), signal.SIGKILL)

        def __call__(self, observations):
            return dict.fromkeys(observations, 0)

    return Policy()
