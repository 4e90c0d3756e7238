"""What is expected of an image, in any dimension."""
