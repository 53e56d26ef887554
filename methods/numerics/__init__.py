"""These tools know no trial method. They serve linear algebra, designs, random streams, batches and progress."""
