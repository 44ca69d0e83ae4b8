from harm_stream.cli.options import MODEL, READING, Files, ModelOptions, ReadingOptions


def demo(*files: Files, model: ModelOptions = MODEL, reading: ReadingOptions = READING) -> None:
    """Run the whole path on your files or a simulated trial: fit, publish, stream, and show predictions.

    Example: `harm-stream demo patients.csv visits.csv`
    """
    from harm_stream.cli.tour import tour

    tour(reading.feed(files) if files else None, model.settings())
