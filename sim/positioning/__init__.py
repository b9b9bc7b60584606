"""This package estimates positions from time differences of arrival. Nothing here sees the truth, or a bound."""
