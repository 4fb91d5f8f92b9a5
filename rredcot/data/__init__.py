"""Problems with their reference answers and solutions."""
