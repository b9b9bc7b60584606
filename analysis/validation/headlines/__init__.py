"""The three answers at the top. Green means that a careful reader of the whole report would be content."""
