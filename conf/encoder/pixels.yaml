name: pixels
size: null  # null keeps small images as they are, and resizes others to 32
