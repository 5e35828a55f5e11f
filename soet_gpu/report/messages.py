from .printouts import REMARKED, remarks  # noqa: F401
