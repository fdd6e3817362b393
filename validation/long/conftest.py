from tests.conftest import shared

__all__ = ["shared"]
