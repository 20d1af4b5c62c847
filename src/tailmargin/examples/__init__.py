"""Labelled examples, in the one container that every layer passes on, and the images and texts that they hold."""
