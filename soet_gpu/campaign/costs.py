from ..data.point import Point
from ..methods.method import Cost, method_of


def cost(point: Point) -> Cost:
    return method_of(point.command).cost(point)
