"""What a curve may look like: a basis, and a penalty on its weights."""
