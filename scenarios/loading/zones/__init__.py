"""No-fly zones from files. What cannot be read whole is refused, and what is in doubt is taken as the larger."""
