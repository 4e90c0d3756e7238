"""The methods that take both signals and images. Each wing supplies its half."""
