"""What a competent user would run instead. The tests use some of these as their reference."""
