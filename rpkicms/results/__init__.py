"""Records for programs, and the file in which a batch keeps them so that it can be finished later."""
