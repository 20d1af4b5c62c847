"""TailMarginClassifier against what people use today."""
