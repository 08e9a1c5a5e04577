"""The methods that the field uses, to compare with."""
