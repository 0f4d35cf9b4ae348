"""Treatment regimes from irregular visits and a hidden health state."""

__version__ = "0.1.0"
