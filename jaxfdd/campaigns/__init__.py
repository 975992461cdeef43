"""Monte-Carlo campaigns: scoring runs, their results, and storing and distributing them."""
