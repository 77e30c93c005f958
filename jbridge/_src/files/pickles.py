from jbridge._src.pickles import install

__all__ = ["install"]
