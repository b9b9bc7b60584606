"""The NPRS signal chain, from the Gold sequence to an estimated time of arrival."""
