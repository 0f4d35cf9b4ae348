"""The plots that every report has, written straight to SVG.

Importing matplotlib and laying out its figures takes longer than a small fit. So these classes
take the few calls that those plots make, under matplotlib's names, and any other call fails.
"""
