from .method import Workspace as Workspace
