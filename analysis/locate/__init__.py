"""Users' own logs, for `locate`: reading them, their noise, their tracks and their truth."""
