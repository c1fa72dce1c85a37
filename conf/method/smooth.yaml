name: smooth
