"""Many runs over seeds and settings, and their error statistics."""
