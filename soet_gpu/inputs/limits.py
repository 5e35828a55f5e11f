from ..schema.limits import *  # noqa: F403
